/**
 * Lua: which of an ordered group's pending entries is the first of its key.
 *
 * The hash `order:<group>/<filter>` links each key's entries into a list. It is
 * only an index of the backlog, and is built again whenever it is missing or out
 * of step, so it has no format to keep. Its fields are:
 *
 * - each key: the id of its only entry, or its first and last ids and their number;
 * - `><id>`: the entry of the same key that follows this one;
 * - `#levels`, the `orderBy` that it is built for, and `#cursor`, its last entry;
 * - `#entries` and `#keys`: how many of each it has;
 * - `#term`, which changes whenever a member may have lost an entry to the others.
 */
export const KEY_INDEX = `
local indexKey = prefix .. 'order:' .. group
local index, keyPattern
-- A run reads fields in batches, and writes those that it has changed at its end.
local stored, changed

local function preload(fields)
  local at = 0
  inParts(fields, function(...)
    local values = call('HMGET', indexKey, ...)
    for i = 1, #values do stored[fields[at + i]] = values[i] end
    at = at + #values
  end)
end

local function get(field)
  local value = changed[field]
  if value == nil then value = stored[field] end
  if value == nil then value = call('HGET', indexKey, field) end
  return value
end

local function beginTerm() changed['#term'] = consumer .. ' ' .. runId end

local function loadIndex(ownLevels)
  local row = call('HMGET', indexKey, '#levels', '#cursor', '#entries', '#keys',
    '#term')
  stored, changed = {}, {}
  index = {levels = row[1] or ownLevels, cursor = row[2] or BEFORE_ALL,
    entries = tonumber(row[3]) or 0, keys = tonumber(row[4]) or 0}
  -- One long value makes Redis keep a real hash table, and not a list that it scans.
  if not row[1] then changed['#padding'] = string.rep(' ', 300) end
  stored['#term'] = row[5]
  if not row[5] then beginTerm() end
  local at = 0
  keyPattern = '^'
  for level in string.gmatch(index.levels, '%d+') do
    keyPattern = keyPattern .. string.rep('[^/]*/', level - at) .. '([^/]*)/?'
    at = level + 1
  end
end

local function saveIndex()
  if not next(changed) then return end
  local written, removed = {'#levels', index.levels, '#cursor', index.cursor,
    '#entries', index.entries, '#keys', index.keys}, {}
  local writes, removals = #written, 0
  for field, value in pairs(changed) do
    if value then
      written[writes + 1], written[writes + 2], writes = field, value, writes + 2
    else
      removals = removals + 1
      removed[removals] = field
    end
  end
  inParts(written, function(...) call('HSET', indexKey, ...) end)
  inParts(removed, function(...) call('HDEL', indexKey, ...) end)
end

local NOT_PLAIN = '[^%w/_.-]'
local function unescape(digits) return string.char(tonumber(digits, 16)) end
local function escape(byte) return string.format('%%%02x', string.byte(byte)) end

local function joinLevels(first, second, ...)
  return second and table.concat({first, second, ...}, '/') or first or ''
end

-- Levels that decode to the same text give the same key, which is plain ASCII.
local function keyOf(entry)
  local key = joinLevels(string.match(topicOf(entry[2]) or '', keyPattern))
  if not string.find(key, NOT_PLAIN) then return key end
  return (string.gsub(string.gsub(key, '%%(%x%x)', unescape), NOT_PLAIN, escape))
end

local function readList(key)
  local list = get(key) or ''
  local first, last, length = string.match(list, '(%S+) (%S+) (%S+)')
  return first or list, last or list, tonumber(length) or 1
end

local function writeList(key, first, last, length)
  changed[key] = length == 1 and first or first .. ' ' .. last .. ' ' .. length
end

local function isFirst(id, key) return readList(key) == id end

-- Adds an entry to the end of its key's list, and gives that list's length.
local function link(id, key)
  index.cursor, index.entries = id, index.entries + 1
  if not get(key) then
    index.keys, changed[key] = index.keys + 1, id
    return 1
  end
  local first, last, length = readList(key)
  changed['>' .. last] = id
  writeList(key, first, id, length + 1)
  return length + 1
end

-- Removes an entry if it is its key's first, and gives the one that follows, if any.
local function unlinkFirst(id, key)
  if get(key) == id then
    index.entries, index.keys, changed[key] = index.entries - 1, index.keys - 1, false
    return nil
  end
  local first, last, length = readList(key)
  if first ~= id then return nil end
  local following = get('>' .. id)
  index.entries, changed['>' .. id] = index.entries - 1, false
  writeList(key, following, last, length - 1)
  return following
end

-- Removes the second entry of a list that has three or more, and gives it.
local function unlinkSecond(key)
  local first, last, length = readList(key)
  local second = get('>' .. first)
  changed['>' .. first], changed['>' .. second] = get('>' .. second), false
  writeList(key, first, last, length - 1)
  index.entries = index.entries - 1
  return second
end
`;
