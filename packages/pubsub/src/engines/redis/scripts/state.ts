/**
 * Lua: the keys of a namespace, and what its `state` hash says of the stream.
 * Format 1 has these keys beside `<namespace>:pubsub:stream`:
 *
 * - `group:<group>/<filter>`, a stream with the consumer group
 *   `<group>/<filter>`. An entry has the field `entry`, which is the original's
 *   id, and then the original's fields.
 * - `state`, a hash: `v`; `cursor`, the last entry that was copied to groups;
 *   `route:<filter>` and `shapes`, which find a topic's groups; `lost:` and
 *   `gap:` for each group with a loss to report; the bounds and running totals.
 * - `segments`, a list of `<id> <count> <bytes>`: the points at which the
 *   history can be trimmed.
 *
 * `order.ts` and `inspection.ts` describe the keys that they add for a group.
 */
export const STATE = `
local call = redis.call
local stream = KEYS[1]
local prefix = string.sub(stream, 1, -#'stream' - 1)
local stateKey, segmentsKey = prefix .. 'state', prefix .. 'segments'
local BEFORE_ALL = '0-0'

local function backlogOf(group) return prefix .. 'group:' .. group end

local function isBefore(a, b)
  local aTime, aNumber = string.match(a, '(%d+)-(%d+)')
  local bTime, bNumber = string.match(b, '(%d+)-(%d+)')
  if aTime == bTime then return tonumber(aNumber) < tonumber(bNumber) end
  return tonumber(aTime) < tonumber(bTime)
end

local function asMap(list)
  local map = {}
  for i = 1, #list, 2 do map[list[i]] = list[i + 1] end
  return map
end

-- Gives nothing for a stream that does not exist.
local function infoOf(what, key)
  local info = redis.pcall('XINFO', what, key)
  if not info.err then return info end
  if not string.find(info.err, 'no such key') then error(info) end
end

-- "count" and "bytes" are running totals of the entries up to "cursor".
local state

local function loadState(maxCount, maxBytes)
  local row = call('HMGET', stateKey, 'v', 'cursor', 'shapes', 'count', 'bytes',
    'closedCount', 'closedBytes', 'maxCount', 'maxBytes')
  if row[1] and row[1] ~= '1' then
    error({err = 'ERR ' .. stateKey .. ' has the unknown version ' .. row[1]})
  end
  if not row[2] then call('DEL', segmentsKey) end
  state = {
    cursor = row[2] or BEFORE_ALL,
    shapes = row[3] or '',
    count = tonumber(row[4]) or 0,
    bytes = tonumber(row[5]) or 0,
    closedCount = tonumber(row[6]) or 0,
    closedBytes = tonumber(row[7]) or 0,
    maxCount = tonumber(row[8] or maxCount),
    maxBytes = tonumber(row[9] or maxBytes),
    bounded = row[8],
    saved = row[2],
  }
end

local function saveState()
  if state.saved == state.cursor then return end
  state.saved = state.cursor
  call('HSET', stateKey, 'v', 1, 'cursor', state.cursor, 'count', state.count,
    'bytes', state.bytes, 'closedCount', state.closedCount,
    'closedBytes', state.closedBytes)
end

-- Gives the error of a full Redis, if it is full. Redis checks only a script's
-- first write, so after the HDEL, which needs no memory, we can write to make room.
local function beginWriting()
  local reply = redis.pcall('HSETNX', stateKey, 'v', 1)
  if type(reply) ~= 'table' then return nil end
  if not string.find(reply.err, 'OOM ') then error(reply) end
  call('HDEL', stateKey, '')
  return reply
end

-- Whether the stream may have been trimmed past the entry after this one.
local function isTrimmedPast(position)
  local first = call('XRANGE', stream, '-', '+', 'COUNT', 1)[1]
  if not first or not isBefore(position, first[1]) then return false end
  if position ~= BEFORE_ALL then return true end
  local info = asMap(infoOf('STREAM', stream))
  return (info['entries-added'] or 0) > info.length
end
`;
