/**
 * Lua: which of an ordered group's pending entries is the first of its key.
 *
 * The hash `order:<group>/<filter>` links each key's entries into a list. It is
 * only an index of the backlog, and is built again whenever it is missing or out
 * of step, so it has no format to keep. Its fields are:
 *
 * - `key:<key>`: the ids of the key's first and last entries, and their number.
 * - `first:<id>`: the key, if this entry is its first. `next:<id>`: the next one.
 * - `levels`: the `orderBy` that it is built for. `cursor`: the last entry in it.
 * - `entries` and `keys`: how many of each it has.
 */
export const KEY_INDEX = `
local indexKey = prefix .. 'order:' .. group
local index, levels
-- A run reads fields in batches, and writes them all at its end.
local known, changed = {}, {}

local function preload(fields)
  local at = 0
  inParts(fields, function(...)
    for _, value in ipairs(call('HMGET', indexKey, ...)) do
      at = at + 1
      if known[fields[at]] == nil then known[fields[at]] = value end
    end
  end)
end

local function get(field)
  if known[field] == nil then known[field] = call('HGET', indexKey, field) end
  return known[field]
end

local function set(field, value) known[field], changed[field] = value, true end

local function loadIndex(ownLevels)
  local row = call('HMGET', indexKey, 'levels', 'cursor', 'entries', 'keys')
  known, changed, levels = {}, {}, {}
  index = {levels = row[1] or ownLevels, cursor = row[2] or BEFORE_ALL,
    entries = tonumber(row[3]) or 0, keys = tonumber(row[4]) or 0}
  for level in string.gmatch(index.levels, '%d+') do
    levels[#levels + 1] = tonumber(level) + 1
  end
end

local function saveIndex()
  if not next(changed) then return end
  local written, removed = {'levels', index.levels, 'cursor', index.cursor,
    'entries', index.entries, 'keys', index.keys}, {}
  for field in pairs(changed) do
    if known[field] then
      written[#written + 1] = field
      written[#written + 1] = known[field]
    else
      removed[#removed + 1] = field
    end
  end
  inParts(written, function(...) call('HSET', indexKey, ...) end)
  inParts(removed, function(...) call('HDEL', indexKey, ...) end)
end

local function fromHex(digits) return string.char(tonumber(digits, 16)) end

-- Gives the field of an entry's key. The levels are decoded, as in "params".
local function keyFieldOf(entry)
  local all, parts = levelsOf(topicOf(entry[2]) or ''), {}
  for i, level in ipairs(levels) do parts[i] = all[level] or '' end
  return 'key:' .. string.gsub(table.concat(parts, '/'), '%%(%x%x)', fromHex)
end

local function isFirst(id) return get('first:' .. id) end

local function readList(field)
  local first, last, length = string.match(get(field), '(%S+) (%S+) (%S+)')
  return first, last, tonumber(length)
end

local function writeList(field, first, last, length)
  set(field, first .. ' ' .. last .. ' ' .. length)
end

-- Adds an entry to the end of its key's list, and gives that list's length.
local function link(id, field)
  index.cursor, index.entries = id, index.entries + 1
  if not get(field) then
    index.keys = index.keys + 1
    writeList(field, id, id, 1)
    set('first:' .. id, field)
    return 1
  end
  local first, last, length = readList(field)
  set('next:' .. last, id)
  writeList(field, first, id, length + 1)
  return length + 1
end

-- Removes a key's first entry, and gives the one that takes its place, if any.
local function unlinkFirst(id)
  local field = isFirst(id)
  local _, last, length = readList(field)
  index.entries = index.entries - 1
  set('first:' .. id, false)
  if length == 1 then
    index.keys = index.keys - 1
    return set(field, false)
  end
  local following = get('next:' .. id)
  set('next:' .. id, false)
  set('first:' .. following, field)
  writeList(field, following, last, length - 1)
  return following
end

-- Removes the second entry of a list that has three or more, and gives it.
local function unlinkSecond(field)
  local first, last, length = readList(field)
  local second = get('next:' .. first)
  set('next:' .. first, get('next:' .. second))
  set('next:' .. second, false)
  writeList(field, first, last, length - 1)
  index.entries = index.entries - 1
  return second
end
`;
