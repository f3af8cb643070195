/**
 * Lua: routes each stream entry, which copies it to its groups' backlogs, and
 * trims the stream by segments, whose running totals give its length and size.
 *
 * A consumer group on the stream itself, as version 0.1 makes them, is `direct`.
 * It has no route, since its members find their messages in the stream.
 */
export const HISTORY = `
local SEGMENT_COUNT, SEGMENT_BYTES, ENTRY_OVERHEAD = 100, 65536, 16
-- One run does this much at most, as Redis serves nobody else meanwhile.
local PAGE, MAX_PAGES, MAX_READ_BYTES, MAX_SEGMENTS = 50, 20, 4194304, 20
local direct, malformed = {}, {}
local unrouted, untrimmed = false, false

local function sizeOf(fields)
  local size = ENTRY_OVERHEAD
  for i = 1, #fields do size = size + #fields[i] end
  return size
end

-- Calls "visit" for entries after a position. Gives whether more remain.
local function scan(position, visit)
  local bytes = 0
  for _ = 1, MAX_PAGES do
    local page = call('XRANGE', stream, '(' .. position, '+', 'COUNT', PAGE)
    for _, entry in ipairs(page) do
      position, bytes = entry[1], bytes + sizeOf(entry[2])
      visit(position, entry[2])
    end
    if #page < PAGE then return false end
    if bytes > MAX_READ_BYTES then break end
  end
  return true
end

local function closeSegment()
  if state.count == state.closedCount then return end
  state.closedCount, state.closedBytes = state.count, state.bytes
  state.saved = nil
  call('RPUSH', segmentsKey,
    string.format('%s %d %d', state.cursor, state.count, state.bytes))
end

local function route(id, fields)
  local topic = topicOf(fields)
  if topic then
    for _, group in ipairs(groupsFor(topic)) do
      addToBacklog(group, id, fields)
    end
  elseif #malformed < 10 then
    malformed[#malformed + 1] = id
  end
  state.cursor = id
  state.count, state.bytes = state.count + 1, state.bytes + sizeOf(fields)
  if state.count - state.closedCount >= SEGMENT_COUNT
    or state.bytes - state.closedBytes >= SEGMENT_BYTES then
    closeSegment()
  end
end

local function findDirectGroups()
  for _, row in ipairs(infoOf('GROUPS', stream) or {}) do
    local info = asMap(row)
    if filterOf(info.name) then
      direct[info.name] =
        {position = info['last-delivered-id'], pending = info.pending}
    end
  end
end

-- A route stays until it has covered all that the direct group will not read.
local function unrouteDirectGroups()
  for group, info in pairs(direct) do
    if not info.unrouted and not isBefore(state.cursor, info.position) then
      info.unrouted = true
      if isRouted(group) then removeRoute(group) end
    end
  end
end

-- The cursor's entry is gone, so another client has trimmed or deleted the stream.
local function recoverCursor()
  local info = infoOf('STREAM', stream)
  if not info or isBefore(asMap(info)['last-generated-id'], state.cursor) then
    state.cursor = BEFORE_ALL
    state.count, state.bytes, state.closedCount, state.closedBytes = 0, 0, 0, 0
    call('DEL', segmentsKey)
    call('HDEL', stateKey, 'trimmed', 'trimmedBytes')
  end
  if state.shapes == '' or not isTrimmedPast(state.cursor) then return end
  for _, field in ipairs(call('HKEYS', stateKey)) do
    local filter = string.match(field, '^route:(.*)')
    for _, group in ipairs(filter and groupsOn(filter, {}) or {}) do
      noteGap(group)
    end
  end
end

-- Routes what other clients have added with XADD.
local function catchUp()
  findDirectGroups()
  unrouteDirectGroups()
  local ahead = call('XRANGE', stream, state.cursor, '+', 'COUNT', 2)
  if not ahead[1] or ahead[1][1] ~= state.cursor then
    recoverCursor()
  elseif not ahead[2] then
    return
  end
  unrouted = scan(state.cursor, function(id, fields)
    route(id, fields)
    unrouteDirectGroups()
  end)
end

-- Moves what a direct group has not finished, up to an id, to its own stream.
local function rescue(group, info, last, entries)
  local held, matches = {}, matcherOf(group)
  for _, row in ipairs(call('XPENDING', stream, group, '-', last, 1e9)) do
    held[row[1]] = true
    call('XACK', stream, group, row[1])
    info.pending = info.pending - 1
  end
  local lagging = isBefore(info.position, last)
  if not lagging and not next(held) then return entries end
  if lagging and isTrimmedPast(info.position) then noteGap(group) end
  entries = entries or call('XRANGE', stream, '-', last)
  makeBacklog(group)
  for _, entry in ipairs(entries) do
    local id, fields = entry[1], entry[2]
    if matches(fields) and (held[id] or isBefore(info.position, id)) then
      addToBacklog(group, id, fields)
    end
    held[id] = nil
  end
  if next(held) then noteGap(group) end
  if lagging then
    info.position = last
    call('XGROUP', 'SETID', stream, group, last)
  end
  return entries
end

local function oldestSegment()
  local line = call('LINDEX', segmentsKey, 0)
  if not line then return nil end
  local last, count, bytes = string.match(line, '(%S+) (%S+) (%S+)')
  return {last = last, count = tonumber(count), bytes = tonumber(bytes)}
end

-- The last entry stays, so a reader at that id can see that it missed nothing.
local function dropSegment(segment)
  local entries
  for group, info in pairs(direct) do
    entries = rescue(group, info, segment.last, entries)
  end
  call('XTRIM', stream, 'MINID', segment.last)
  call('LPOP', segmentsKey)
  call('HSET', stateKey, 'trimmed', segment.last, 'trimmedBytes', segment.bytes)
end

-- Spares entries past the first "count", which no reader can have seen yet.
local function trim(count)
  for _ = 1, MAX_SEGMENTS do
    local segment = oldestSegment()
    if not segment or segment.count > count then return end
    if state.count - segment.count < state.maxCount
      and state.bytes - segment.bytes < state.maxBytes then
      return
    end
    dropSegment(segment)
  end
  untrimmed = true
end

-- Gives up the older half of the history, or more if that is less than
-- "needed" bytes. Says whether it was enough.
local function makeRoom(needed)
  closeSegment()
  local start = tonumber(call('HGET', stateKey, 'trimmedBytes')) or 0
  local half = math.min((state.bytes - start) / 2, 4 * MAX_READ_BYTES)
  local freed = 0
  while freed < math.max(needed, half) do
    local segment = oldestSegment()
    if not segment then break end
    dropSegment(segment)
    freed = segment.bytes - start
  end
  return freed >= needed
end
`;
