import type {StreamEntry} from '../entries';

/**
 * Tells our consumers from those of version 0.1. A member's name goes on with a
 * UUID, and in an ordered group with `:` and the levels of its `orderBy`.
 */
export const CONSUMER_PREFIX = 'loopwire:';

/** Lua: who reads a group. A consumer that is named by a word is no member. */
export const CONSUMERS = `
local PREFIX = '${CONSUMER_PREFIX}'
local RETURNED = PREFIX .. 'returned'
-- A member is heard from every second, so one that is silent for this long is gone.
local MAX_SILENCE = 5000

local function isOurs(consumer)
  return string.sub(consumer, 1, #PREFIX) == PREFIX
end

local function isMember(consumer)
  return consumer ~= 'unlisted' and not string.find(consumer, '^' .. PREFIX .. '%a+$')
end

local function orderOf(consumer)
  return isOurs(consumer) and string.match(consumer, ':([%d,]+)$') or ''
end

-- Adds the names of a stream's live members to a set, and gives that.
local function findMembers(key, group, claimAfter, found)
  local rows = redis.pcall('XINFO', 'CONSUMERS', key, group)
  for _, row in ipairs(rows) do
    if isMember(row[2]) and row[6] < math.min(claimAfter, MAX_SILENCE) then
      found[row[2]] = true
    end
  end
  return found
end
`;

/** Lua: acknowledges entries. */
export const ACKNOWLEDGING = `
-- Lua cannot pass on many thousands of arguments. The size of a part is even.
local function inParts(list, send)
  for first = 1, #list, 1000 do
    send(unpack(list, first, math.min(first + 999, #list)))
  end
end

-- Every entry before this id has been delivered and acknowledged.
local function firstUnfinished(key, group)
  local held = call('XPENDING', key, group, '-', '+', 1)[1]
  if held then return held[1] end
  for _, info in ipairs(call('XINFO', 'GROUPS', key)) do
    if info[2] == group then
      local time, number = string.match(info[8], '(%d+)-(%d+)')
      return time .. '-' .. (number + 1)
    end
  end
end

local function acknowledge(key, group, ids, deletes)
  if #ids == 0 then return end
  inParts(ids, function(...) call('XACK', key, group, ...) end)
  -- One trim costs far less than a deletion for each, and mostly covers them all.
  if deletes
    and call('XTRIM', key, 'MINID', firstUnfinished(key, group)) ~= #ids then
    inParts(ids, function(...) call('XDEL', key, ...) end)
  end
end
`;

// These scripts work on what one consumer holds of one stream.
const PENDING = `${CONSUMERS}
local call = redis.call
local key, group, consumer = KEYS[1], ARGV[1], ARGV[2]
`;

/** Its arguments are 1 to delete the entries as well, and then their ids. */
export const ACKNOWLEDGE = `${PENDING}${ACKNOWLEDGING}
local ids = {}
for i = 4, #ARGV do ids[i - 3] = ARGV[i] end
acknowledge(key, group, ids, ARGV[3] == '1')
`;

/**
 * Makes entries look long idle, for any member to claim, and takes back the
 * delivery that Redis has counted. Its arguments are `only` or `except`, and
 * then ids. With `except` and no id, the consumer is forgotten.
 */
export const HAND_BACK = `${PENDING}
local named, only = {}, ARGV[3] == 'only'
for i = 4, #ARGV do named[ARGV[i]] = true end
for _, row in ipairs(call('XPENDING', key, group, '-', '+', 1e9, consumer)) do
  if (named[row[1]] or false) == only then
    call('XCLAIM', key, group, RETURNED, 0, row[1], 'TIME', 1,
      'RETRYCOUNT', math.max(row[4] - 1, 0), 'JUSTID')
  end
end
if #ARGV == 3 then call('XGROUP', 'DELCONSUMER', key, group, consumer) end
`;

export type ClaimReply = [
  entries: StreamEntry[],
  /** The fewest unanswered deliveries of any suspect, or 0 if there is none. */
  unanswered: number,
  /** 1 if an entry was trimmed while it was pending. */
  gap: number,
];

/**
 * Claims idle entries. Its arguments are `claimAfter`, and how many to take of
 * those that were handed back; or, for one suspect, `suspect`.
 */
export const CLAIM = `${PENDING}
local WINDOW, HANDED_BACK = 1000, 1e11
local claimAfter, room = ARGV[3], tonumber(ARGV[4])
local entries, gap, suspect, fewest = {}, 0, nil, 0

local function claim(id, unanswered)
  local entry = call('XRANGE', key, id, id)[1]
  if entry then
    entries[#entries + 1] = entry
    call('XCLAIM', key, group, consumer, 0, id, 'RETRYCOUNT', unanswered + 1,
      'JUSTID')
  else
    gap = 1
    call('XACK', key, group, id)
  end
end

for _, row in ipairs(call('XPENDING', key, group, 'IDLE', claimAfter, '-', '+', WINDOW)) do
  local id, holder, idle, unanswered = unpack(row)
  -- Version 0.1 hands an entry back and leaves its delivery counted.
  if idle > HANDED_BACK and not isOurs(holder) then unanswered = 0 end
  if holder == consumer then
    -- We hold this one ourselves, and its renewal is late.
  elseif unanswered == 0 then
    if room and #entries < room then claim(id, 0) end
  elseif not suspect or unanswered < fewest then
    suspect, fewest = id, unanswered
  end
end
if suspect and not room then claim(suspect, fewest) end
return {entries, fewest, gap}
`;

/** Deletes idle consumers that hold nothing. Redis recreates any that is alive. */
export const FORGET_IDLE = `${PENDING}
for _, row in ipairs(call('XINFO', 'CONSUMERS', key, group)) do
  if isOurs(row[2]) and row[4] == 0 and row[6] > tonumber(ARGV[3]) then
    call('XGROUP', 'DELCONSUMER', key, group, row[2])
  end
end
`;
