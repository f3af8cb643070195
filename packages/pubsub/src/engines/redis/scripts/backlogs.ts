/** Lua: each group's own stream, which holds what it has not acknowledged. */
export const BACKLOGS = `
local MAX_FIELDS, MAX_DROPPED = 100, 5000
local grown = {}

local function noteGap(group) call('HSET', stateKey, 'gap:' .. group, 1) end

-- Gives whether the backlog did not exist yet.
local function makeBacklog(group)
  local reply = redis.pcall('XGROUP', 'CREATE', backlogOf(group), group,
    BEFORE_ALL, 'MKSTREAM')
  if reply.err and not string.find(reply.err, 'BUSYGROUP') then error(reply) end
  return not reply.err
end

local function addToBacklog(group, id, fields)
  -- Lua cannot pass on thousands of fields, and we read only these two.
  if #fields > MAX_FIELDS then
    local map = asMap(fields)
    fields = {'topic', map.topic, 'body', map.body or ''}
  end
  local reply = redis.pcall('XADD', backlogOf(group), 'NOMKSTREAM', '*',
    'entry', id, unpack(fields))
  if type(reply) == 'string' then
    grown[group] = true
  elseif reply then
    call('HINCRBY', stateKey, 'lost:' .. group, 1)
  else
    -- Somebody has deleted the backlog, which is how a group is deleted.
    removeRoute(group)
    call('HDEL', stateKey, 'lost:' .. group, 'gap:' .. group)
  end
end

-- Drops the oldest waiting entries, but none that a member holds.
local function boundBacklog(group)
  local key = backlogOf(group)
  local excess = call('XLEN', key) - state.maxCount
  if excess <= 0 then return end
  local position = BEFORE_ALL
  for _, row in ipairs(infoOf('GROUPS', key)) do
    local info = asMap(row)
    if info.name == group then
      position, excess = info['last-delivered-id'], excess - info.pending
    end
  end
  if excess <= 0 then return end
  local ids = call('XRANGE', key, '(' .. position, '+', 'COUNT',
    math.min(excess, MAX_DROPPED))
  if #ids == 0 then return end
  for i, entry in ipairs(ids) do ids[i] = entry[1] end
  call('HINCRBY', stateKey, 'lost:' .. group, call('XDEL', key, unpack(ids)))
end

local function boundBacklogs()
  for group in pairs(grown) do boundBacklog(group) end
end
`;
