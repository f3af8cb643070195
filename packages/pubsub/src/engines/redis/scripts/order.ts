import type {StreamEntry} from '../entries';
import {KEY_INDEX} from './key-index';
import {ACKNOWLEDGING, CONSUMERS} from './pending';
import {ROUTES} from './routes';
import {STATE} from './state';

export type OrderReply = [
  entries: StreamEntry[],
  /** The entries' keys, with spaces between them. */
  keys: Buffer,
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
  /** After a renewal that found every entry still held: the index's term. */
  term: Buffer,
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
 * In this script, a "key" is always what `orderBy` gives, and never a key of Redis.
 */
export const ORDER = `${STATE}${ROUTES}${CONSUMERS}${ACKNOWLEDGING}
local group, consumer, claimAfter = ARGV[1], ARGV[2], tonumber(ARGV[3])
-- The group's members; what this one holds for its handlers; its idle handlers.
local members, busy, idle = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
-- The most entries to give; whether to give one suspect instead; and whether to do
-- the periodic work of renewing, checking the index and looking for dead members.
local room, wantsSuspect, isRenewal = tonumber(ARGV[7]), ARGV[8] == '1', ARGV[9] == '1'
-- Lists of "<id>=<key>": to acknowledge, to hand back, and to go on holding.
local doneList, returnedList, renewedList = ARGV[10], ARGV[11], ARGV[12]
-- The term in which the member last had all that it holds, and a number for this run.
local knownTerm, runId = ARGV[13], ARGV[14]
${KEY_INDEX}
local backlog, wakeKey = backlogOf(group), prefix .. 'wake:' .. group
local BLOCKED, SUSPECT = PREFIX .. 'blocked', PREFIX .. 'suspect'
-- One run scans this much at most, as Redis serves nobody else meanwhile.
local PAGE, MAX_ENTRIES, MAX_BYTES = 100, 1000, 4194304
local UNUSED_KEY_MILLIS = 3600000
local entriesScanned, bytesScanned, gap, hasReturned = 0, 0, 0, false
-- What the member gets.
local taken, takenKeys = {}, {}

local function give(entry, key)
  local count = #taken + 1
  taken[count], takenKeys[count] = entry, key
end

local function countScanned(entry)
  entriesScanned = entriesScanned + 1
  for _, text in ipairs(entry[2]) do bytesScanned = bytesScanned + #text end
end

local function hasScanBudget()
  return entriesScanned < MAX_ENTRIES and bytesScanned < MAX_BYTES
end

local function pendingOf(holder, count)
  return call('XPENDING', backlog, group, '-', '+', count, holder)
end

local function claim(holder, ids, ...)
  local options = {...}
  inParts(ids, function(...)
    local args = {...}
    for _, option in ipairs(options) do args[#args + 1] = option end
    call('XCLAIM', backlog, group, holder, 0, unpack(args))
  end)
end

local function moveTo(ids, holder, unanswered)
  if #ids == 0 then return end
  claim(holder, ids, 'TIME', '1', 'RETRYCOUNT', unanswered, 'JUSTID')
  hasReturned = hasReturned or holder == RETURNED
end

-- Gives an entry that no member holds to the consumer that it belongs to.
local function place(id, key, unanswered)
  local holder = not isFirst(id, key) and BLOCKED
    or unanswered > 0 and SUSPECT or RETURNED
  moveTo({id}, holder, unanswered)
end

-- Gives a pending entry, or nothing if somebody has deleted it. That puts the
-- index out of step, so the next renewal builds it again.
local function entryOf(id)
  local entry = call('XRANGE', backlog, id, id)[1]
  if entry then return entry end
  gap = 1
  call('XACK', backlog, group, id)
end

local function parseList(list)
  local ids, keys, count = {}, {}, 0
  for id, key in string.gmatch(list, '([^ =]+)=(%S*)') do
    count = count + 1
    ids[count], keys[count] = id, key
  end
  return ids, keys
end

-- Like parseList, but leaves out the entries that this member has lost to the
-- others. It also gives the rest's delivery counts, and whether none was lost.
local function stillHeld(list)
  local ids, keys, deliveries = {}, {}, {}
  if list == '' then return ids, keys, deliveries, true end
  for _, row in ipairs(pendingOf(consumer, 1e9)) do deliveries[row[1]] = row[4] end
  local allIds, allKeys = parseList(list)
  for i, id in ipairs(allIds) do
    if deliveries[id] then ids[#ids + 1], keys[#keys + 1] = id, allKeys[i] end
  end
  return ids, keys, deliveries, #ids == #allIds
end

-- Acknowledges entries, and lets the next of each key go ahead.
local function finish(ids, keys)
  preload(keys)
  for i = 1, #ids do
    local following = unlinkFirst(ids[i], keys[i])
    local row = following
      and call('XPENDING', backlog, group, following, following, '1')[1]
    if row and row[2] == BLOCKED then place(following, keys[i], row[4]) end
  end
  acknowledge(backlog, group, ids, true)
end

local function handBack(ids, keys, deliveries)
  for i, id in ipairs(ids) do
    place(id, keys[i], math.max(deliveries[id] - 1, 0))
  end
end

-- Adds what was read without the index: before it, or by a member without
-- "orderBy". Gives whether the index then has every pending entry.
local function catchUpIndex()
  while hasScanBudget() do
    local rows = call('XPENDING', backlog, group, '(' .. index.cursor, '+', PAGE)
    for _, row in ipairs(rows) do
      local entry = entryOf(row[1])
      if entry then
        local key = keyOf(entry)
        countScanned(entry)
        link(row[1], key)
        if not isMember(row[2]) then place(row[1], key, row[4]) end
      end
    end
    if #rows < PAGE then return true end
  end
  return false
end

-- The index is wrong if a member without "orderBy" has acknowledged one of its
-- entries, and outdated once no member has the "orderBy" that it was built for.
local function isIndexSound()
  if index.entries ~= call('XPENDING', backlog, group)[1] then return false end
  for name in pairs(findMembers(backlog, group, claimAfter, {[consumer] = true})) do
    if orderOf(name) == index.levels then return true end
  end
  return false
end

local function takeFromDeadMembers()
  for _, info in ipairs(call('XINFO', 'CONSUMERS', backlog, group)) do
    if isMember(info[2]) and info[4] > 0 then
      for _, row in ipairs(call('XPENDING', backlog, group, 'IDLE', claimAfter,
        '-', '+', MAX_ENTRIES, info[2])) do
        local entry = entryOf(row[1])
        if entry then place(row[1], keyOf(entry), row[4]) end
        beginTerm()
      end
    end
  end
end

-- Past "maxHistory", a key that has more than its share loses its oldest.
local function boundKey(key, length, dropped)
  if length < 3 then return end
  index.bound = index.bound
    or tonumber(call('HGET', stateKey, 'maxCount')) or math.huge
  if index.entries > index.bound and length > index.bound / index.keys then
    dropped[#dropped + 1] = unlinkSecond(key)
  end
end

-- Reads the backlog until it has found "wanted" keys that are free. Gives their
-- entries and keys, and whether the backlog has no more.
local function readFresh(wanted)
  local fresh, freshKeys, found, blocked, dropped, isAtEnd = {}, {}, 0, {}, {}, false
  while found < wanted and not isAtEnd and hasScanBudget() do
    local count = math.min(math.max(wanted - found, #blocked), PAGE)
    local reply = call('XREADGROUP', 'GROUP', group, consumer, 'COUNT', count,
      'STREAMS', backlog, '>')
    local entries, keys = reply and reply[1][2] or {}, {}
    for i = 1, #entries do keys[i] = keyOf(entries[i]) end
    preload(keys)
    for i = 1, #entries do
      local entry, key = entries[i], keys[i]
      local length = link(entry[1], key)
      if length == 1 then
        found = found + 1
        fresh[found], freshKeys[found] = entry, key
      else
        countScanned(entry)
        blocked[#blocked + 1] = entry[1]
        boundKey(key, length, dropped)
      end
    end
    isAtEnd = #entries < count
  end
  moveTo(blocked, BLOCKED, 0)
  if #dropped > 0 then
    acknowledge(backlog, group, dropped, true)
    call('HINCRBY', stateKey, 'lost:' .. group, #dropped)
  end
  return fresh, freshKeys, isAtEnd
end

-- A reconnecting member, or one without "orderBy", hands back without sorting,
-- so each of these entries is checked once more.
local function takeReturned(rows, most)
  local ids = {}
  for i = 1, math.min(#rows, most) do
    local id, unanswered = rows[i][1], rows[i][4]
    local entry = entryOf(id)
    local key = entry and keyOf(entry)
    if key and unanswered == 0 and isFirst(id, key) then
      ids[#ids + 1] = id
      give(entry, key)
    elseif key then
      place(id, key, unanswered)
    end
  end
  claim(consumer, ids, 'RETRYCOUNT', '1', 'JUSTID')
end

-- Gives whether another run would find more, and whether nothing is left.
local function take()
  local returned = pendingOf(RETURNED, room)
  local fresh, keys, isAtEnd = readFresh(room - #returned)
  -- Beyond its idle handlers a member takes only its share, so that few keys spread too.
  local share = math.ceil(index.keys / members) - busy
  local most, left = math.min(room, math.max(idle, share)), {}
  takeReturned(returned, most)
  local fitting = most - #taken
  for i = 1, #fresh do
    if i <= fitting then give(fresh[i], keys[i]) else left[#left + 1] = fresh[i][1] end
  end
  moveTo(left, RETURNED, 0)
  local isEmpty = isAtEnd and #taken == #returned + #fresh
  -- A member that has only reached its share asks again when a handler finishes.
  local stoppedAtShare = #taken == most and most < room
  return not isEmpty and not stoppedAtShare, isEmpty
end

-- Gives the suspect's deliveries. The one with the fewest is least likely to crash.
local function takeSuspect()
  local best
  for _, row in ipairs(pendingOf(SUSPECT, MAX_ENTRIES)) do
    if not best or row[4] < best[4] then best = row end
  end
  local entry = best and entryOf(best[1])
  if not entry then return 0 end
  claim(consumer, {best[1]}, 'RETRYCOUNT', best[4] + 1, 'JUSTID')
  give(entry, keyOf(entry))
  return best[4]
end

-- A full Redis refuses a script only at its first write. So begin with a delete
-- that changes nothing, and the group can still work off its backlog.
call('HDEL', indexKey, '#')
loadIndex(orderOf(consumer))
-- Checking each entry's holder is costly, and needless while the term is the same.
local term = get('#term')
finish((term == knownTerm and parseList or stillHeld)(doneList))
handBack(stillHeld(returnedList))
local renewed, _, _, holdsAll = stillHeld(renewedList)
claim(consumer, renewed, 'JUSTID')
local isIndexed = catchUpIndex()
if isIndexed and isRenewal then
  if isIndexSound() then
    takeFromDeadMembers()
  else
    call('DEL', indexKey)
    loadIndex(orderOf(consumer))
    isIndexed = catchUpIndex()
  end
end

local unanswered, more, isEmpty = 0, not isIndexed, false
if isIndexed and wantsSuspect then
  unanswered = takeSuspect()
elseif isIndexed and room > 0 then
  more, isEmpty = take()
end
saveIndex()
if hasReturned and (members > 1 or room == 0) and pendingOf(RETURNED, '1')[1] then
  call('XADD', wakeKey, 'MAXLEN', '1', '*', 'v', '1')
end
if isRenewal then
  call('PEXPIRE', indexKey, UNUSED_KEY_MILLIS)
  call('PEXPIRE', wakeKey, UNUSED_KEY_MILLIS)
end

local waitAfter = {}
if isEmpty then
  local lastWake = call('XREVRANGE', wakeKey, '+', '-', 'COUNT', '1')[1]
  waitAfter = {index.cursor, lastWake and lastWake[1] or BEFORE_ALL}
end
return {taken, table.concat(takenKeys, ' '), unanswered,
  pendingOf(SUSPECT, '1')[1] and 1 or 0, more and 1 or 0, gap, waitAfter,
  holdsAll and term or ''}
`;
