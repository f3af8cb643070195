import type {StreamEntry} from '../entries';
import {KEY_INDEX} from './key-index';
import {ACKNOWLEDGING, CONSUMERS} from './pending';
import {ROUTES} from './routes';
import {STATE} from './state';

export type OrderReply = [
  entries: StreamEntry[],
  /** For a suspect: how often it was handed out before. */
  unanswered: number,
  /** 1 if a suspect waits for a member to take it alone. */
  suspected: number,
  /** 1 if the run has stopped short, so that another would find more. */
  more: number,
  /** 1 if an entry was deleted before it was handled. */
  gap: number,
  /** If nothing is left to take: the ids to wait after, in the backlog and `wake:`. */
  waitAfter: [] | [backlog: Buffer, wake: Buffer],
];

/**
 * Takes a member's answers, and gives it entries of an ordered group: each the
 * first of its key. All others that have been read stay pending, under one of
 * three consumers that are no members:
 *
 * - `blocked` has those that wait for an earlier entry of their key;
 * - `returned` has those that any member may take;
 * - `suspect` has those that a member held when it died.
 *
 * To a member without `orderBy` these all look handed back, so it loses none.
 * The stream `wake:<group>/<filter>` tells idle members that `returned` has grown.
 *
 * `OrderedMember.exchange` explains the arguments. The last three list the ids to
 * acknowledge, to hand back and to go on holding.
 */
export const ORDER = `${STATE}${ROUTES}${CONSUMERS}${ACKNOWLEDGING}
local group, consumer, claimAfter = ARGV[1], ARGV[2], tonumber(ARGV[3])
local members, busy, idle = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local room, wantsSuspect, isTick = tonumber(ARGV[7]), ARGV[8] == '1', ARGV[9] == '1'
${KEY_INDEX}
local key, wakeKey = backlogOf(group), prefix .. 'wake:' .. group
local BLOCKED, SUSPECT = PREFIX .. 'blocked', PREFIX .. 'suspect'
-- One run reads this much at most, as Redis serves nobody else meanwhile.
local PAGE, MAX_ENTRIES, MAX_BYTES = 100, 1000, 4194304
local UNUSED_KEY_MILLIS = 3600000
local entriesRead, bytesRead, gap, wakes = 0, 0, 0, false

local function pendingOf(holder, count)
  return call('XPENDING', key, group, '-', '+', count, holder)
end

local function move(ids, holder, deliveries)
  inParts(ids, function(...)
    local args = {...}
    for _, each in ipairs({'TIME', 1, 'RETRYCOUNT', deliveries, 'JUSTID'}) do
      args[#args + 1] = each
    end
    call('XCLAIM', key, group, holder, 0, unpack(args))
  end)
  wakes = wakes or (holder == RETURNED and #ids > 0)
end

-- Gives an entry that no member holds to the consumer that it belongs to.
local function place(id, unanswered)
  local holder = not isFirst(id) and BLOCKED
    or unanswered > 0 and SUSPECT or RETURNED
  move({id}, holder, unanswered)
end

-- Gives the pending rows of those ids that this member still holds. An argument
-- lists its ids in order, with spaces between them.
local function stillHeld(argument)
  local named, first, last, rows = {}, nil, nil, {}
  for id in string.gmatch(argument, '%S+') do
    named[id], first, last = true, first or id, id
  end
  if not first then return rows end
  for _, row in ipairs(call('XPENDING', key, group, first, last, 1e9, consumer)) do
    if named[row[1]] then rows[#rows + 1] = row end
  end
  return rows
end

local function idsOf(rows)
  local ids = {}
  for i, row in ipairs(rows) do ids[i] = row[1] end
  return ids
end

-- Acknowledges entries, and lets the next of each key go ahead.
local function finish(ids)
  local fields = {}
  for i, id in ipairs(ids) do fields[i] = 'first:' .. id end
  preload(fields)
  local keyFields = {}
  for _, id in ipairs(ids) do keyFields[#keyFields + 1] = isFirst(id) or nil end
  preload(keyFields)
  for _, id in ipairs(ids) do
    local following = isFirst(id) and unlinkFirst(id)
    local row = following
      and call('XPENDING', key, group, following, following, 1)[1]
    if row and row[2] == BLOCKED then place(following, row[4]) end
  end
  acknowledge(key, group, ids, true)
end

local function mayReadOn()
  return entriesRead < MAX_ENTRIES and bytesRead < MAX_BYTES
end

local function countRead(entry)
  entriesRead = entriesRead + 1
  for _, text in ipairs(entry[2]) do bytesRead = bytesRead + #text end
end

-- Adds what was read without the index: before it, or by a member without
-- "orderBy". Gives whether the index then has every pending entry.
local function catchUpIndex()
  while mayReadOn() do
    local rows = call('XPENDING', key, group, '(' .. index.cursor, '+', PAGE)
    for _, row in ipairs(rows) do
      local entry = call('XRANGE', key, row[1], row[1])[1]
      if entry then
        countRead(entry)
        link(row[1], keyFieldOf(entry))
        if not isMember(row[2]) then place(row[1], row[4]) end
      else
        gap = 1
        call('XACK', key, group, row[1])
      end
    end
    if #rows < PAGE then return true end
  end
  return false
end

-- The index is wrong if a member without "orderBy" has acknowledged one of its
-- entries, and outdated once no member has the "orderBy" that it was built for.
local function isIndexSound()
  if index.entries ~= call('XPENDING', key, group)[1] then return false end
  for name in pairs(findMembers(key, group, claimAfter, {[consumer] = true})) do
    if orderOf(name) == index.levels then return true end
  end
  return false
end

local function takeFromDeadMembers()
  for _, info in ipairs(call('XINFO', 'CONSUMERS', key, group)) do
    if isMember(info[2]) and info[4] > 0 then
      for _, row in ipairs(call('XPENDING', key, group, 'IDLE', claimAfter,
        '-', '+', MAX_ENTRIES, info[2])) do
        place(row[1], row[4])
      end
    end
  end
end

-- Past "maxHistory", a key that has more than its share loses its oldest.
local function boundKey(field, length, dropped)
  if length < 3 then return end
  index.bound = index.bound
    or tonumber(call('HGET', stateKey, 'maxCount')) or math.huge
  if index.entries > index.bound and length > index.bound / index.keys then
    dropped[#dropped + 1] = unlinkSecond(field)
  end
end

-- Reads the backlog until it has found "wanted" keys that are free. Gives their
-- entries, and whether the backlog has no more.
local function readFresh(wanted)
  local fresh, blocked, dropped, isAtEnd = {}, {}, {}, false
  while #fresh < wanted and not isAtEnd and mayReadOn() do
    local count = math.min(math.max(wanted - #fresh, #blocked), PAGE)
    local reply = call('XREADGROUP', 'GROUP', group, consumer, 'COUNT', count,
      'STREAMS', key, '>')
    local entries, fields = reply and reply[1][2] or {}, {}
    for i, entry in ipairs(entries) do fields[i] = keyFieldOf(entry) end
    preload(fields)
    for i, entry in ipairs(entries) do
      countRead(entry)
      local length = link(entry[1], fields[i])
      if length == 1 then
        fresh[#fresh + 1] = entry
      else
        blocked[#blocked + 1] = entry[1]
        boundKey(fields[i], length, dropped)
      end
    end
    isAtEnd = #entries < count
  end
  move(blocked, BLOCKED, 0)
  if #dropped > 0 then
    acknowledge(key, group, dropped, true)
    call('HINCRBY', stateKey, 'lost:' .. group, #dropped)
  end
  return fresh, isAtEnd
end

local function claim(ids)
  local entries, found = {}, {}
  inParts(ids, function(...)
    for _, entry in ipairs(call('XCLAIM', key, group, consumer, 0, ...)) do
      if entry then entries[#entries + 1], found[entry[1]] = entry, true end
    end
  end)
  for _, id in ipairs(#entries < #ids and ids or {}) do
    if not found[id] then
      gap = 1
      finish({id})
    end
  end
  return entries
end

-- A reconnecting member, or one without "orderBy", hands back without sorting.
local function findReturned()
  local rows, ids, fields = pendingOf(RETURNED, room), {}, {}
  for i, row in ipairs(rows) do fields[i] = 'first:' .. row[1] end
  preload(fields)
  for _, row in ipairs(rows) do
    if isFirst(row[1]) and row[4] == 0 then
      ids[#ids + 1] = row[1]
    else
      place(row[1], row[4])
    end
  end
  return ids, #ids < #rows
end

-- Gives the entries, whether another run would find more, and whether none is left.
local function take()
  local returned, wasUnsorted = findReturned()
  local fresh, isAtEnd = readFresh(room - #returned)
  local found = #returned + #fresh
  -- Beyond its idle handlers a member takes only its share, so that few keys spread too.
  local share = math.ceil(index.keys / members) - busy
  local most = math.min(room, math.max(idle, share))
  for i = #returned, most + 1, -1 do returned[i] = nil end
  local entries, left = claim(returned), {}
  for _, entry in ipairs(fresh) do
    if #entries < most then
      entries[#entries + 1] = entry
    else
      left[#left + 1] = entry[1]
    end
  end
  move(left, RETURNED, 0)
  local isShort = #entries < most and (not isAtEnd or #entries < found)
  return entries, wasUnsorted or isShort, isAtEnd and found == #entries
end

-- The suspect with the fewest deliveries is the least likely to end this process.
local function takeSuspect()
  local best
  for _, row in ipairs(pendingOf(SUSPECT, MAX_ENTRIES)) do
    if not best or row[4] < best[4] then best = row end
  end
  if not best then return {}, 0 end
  return claim({best[1]}), best[4]
end

-- A full Redis checks only a script's first write, and this one needs no memory.
call('HDEL', indexKey, '')
loadIndex(orderOf(consumer))
inParts(idsOf(stillHeld(ARGV[12])), function(...)
  local args = {...}
  args[#args + 1] = 'JUSTID'
  call('XCLAIM', key, group, consumer, 0, unpack(args))
end)
finish(idsOf(stillHeld(ARGV[10])))
for _, row in ipairs(stillHeld(ARGV[11])) do
  place(row[1], math.max(row[4] - 1, 0))
end
local isIndexed = catchUpIndex()
if isIndexed and isTick then
  if isIndexSound() then
    takeFromDeadMembers()
  else
    call('DEL', indexKey)
    loadIndex(orderOf(consumer))
    isIndexed = catchUpIndex()
  end
end

local entries, unanswered, more, isEmpty = {}, 0, not isIndexed, false
if isIndexed and wantsSuspect then
  entries, unanswered = takeSuspect()
elseif isIndexed and room > 0 then
  entries, more, isEmpty = take()
end
saveIndex()
if wakes and (members > 1 or room == 0) and pendingOf(RETURNED, 1)[1] then
  call('XADD', wakeKey, 'MAXLEN', 1, '*', 'v', 1)
end
if isTick then
  call('PEXPIRE', indexKey, UNUSED_KEY_MILLIS)
  call('PEXPIRE', wakeKey, UNUSED_KEY_MILLIS)
end

local waitAfter = {}
if isEmpty then
  local lastWake = call('XREVRANGE', wakeKey, '+', '-', 'COUNT', 1)[1]
  waitAfter = {lastDelivered(key, group), lastWake and lastWake[1] or BEFORE_ALL}
end
return {entries, unanswered, pendingOf(SUSPECT, 1)[1] and 1 or 0, more and 1 or 0,
  gap, waitAfter}
`;
