import type {StreamEntry} from '../entries';
import {BACKLOGS} from './backlogs';
import {HISTORY} from './history';
import {CONSUMERS} from './pending';
import {ROUTES} from './routes';
import {STATE} from './state';

export type ReviewReply = [
  /** Where the group would go on in the stream, if Redis forgot it. */
  position: Buffer,
  /** 1 if the group's own stream had to be made. */
  made: number,
  /** 1 while it is a direct group, and 2 if the stream has more for it. */
  direct: number,
  /** How many messages were trimmed from it since the last review. */
  lost: number,
  /** 1 if it may have missed some more, which nobody could count. */
  gap: number,
  /** What a direct group's member has taken from the namespace's stream. */
  entries: StreamEntry[],
  /** How many members the group has. */
  members: number,
  /** 1 if another member has a different `orderBy`. */
  disagrees: number,
];

/**
 * Makes a group if need be, and says how it stands. A direct group becomes a
 * routed one when no member of version 0.1 reads it any more. A group that
 * Redis has forgotten begins as a direct one, to catch up from its position.
 */
export const REVIEW = `${STATE}${ROUTES}${BACKLOGS}${HISTORY}${CONSUMERS}
local group, consumer, place = ARGV[3], ARGV[4], ARGV[5]
local claimAfter, room = tonumber(ARGV[6]), tonumber(ARGV[7])
local entries, more = {}, false

local function makeDirect()
  local info = infoOf('STREAM', stream)
  local last = info and asMap(info)['last-generated-id'] or BEFORE_ALL
  local position = place == '' and last or place
  if isBefore(last, position) then position = BEFORE_ALL end
  call('XGROUP', 'CREATE', stream, group, position, 'MKSTREAM')
  direct[group] = {position = position, pending = 0}
end

-- Whether a member of version 0.1 may still be reading. Redis lists no consumer
-- before its first message, so "unlisted" stands in for those until it is idle.
local function hasOlderMembers()
  local listed = false
  for _, row in ipairs(call('XINFO', 'CONSUMERS', stream, group)) do
    local info = asMap(row)
    if not isOurs(info.name) then
      if info.idle < claimAfter then return true end
      listed = true
    end
  end
  if listed then return false end
  call('XGROUP', 'CREATECONSUMER', stream, group, 'unlisted')
  return true
end

local function takeFromStream()
  local matches = matcherOf(group)
  for _ = 1, PAGE do
    if #entries >= room then break end
    local reply = call('XREADGROUP', 'GROUP', group, consumer, 'COUNT',
      math.min(room - #entries, PAGE), 'STREAMS', stream, '>')
    if not reply then return end
    for _, entry in ipairs(reply[1][2]) do
      if matches(entry[2]) then
        entries[#entries + 1] = entry
      else
        call('XACK', stream, group, entry[1])
      end
    end
  end
  more = true
end

-- Gives whether the stream had entries that nobody had read.
local function moveToBacklog(info)
  local matches, start = matcherOf(group), info.position
  more = scan(start, function(id, fields)
    if matches(fields) then addToBacklog(group, id, fields) end
    info.position = id
  end)
  if info.position == start then return false end
  call('XGROUP', 'SETID', stream, group, info.position)
  return true
end

-- Steps onto the first entry that is kept, so that the gap is reported once.
local function skipGap(info)
  local first = call('XRANGE', stream, '-', '+', 'COUNT', 1)[1]
  if matcherOf(group)(first[2]) then addToBacklog(group, first[1], first[2]) end
  info.position = first[1]
  call('XGROUP', 'SETID', stream, group, info.position)
  noteGap(group)
end

-- Keys keep their order only in the backlog, so what was left held moves there.
local function moveHeldToBacklog(info)
  if info.pending == 0 then return end
  local held = {}
  for _, row in ipairs(call('XPENDING', stream, group, '-', '+', 1e9)) do
    held[#held + 1] = call('XRANGE', stream, row[1], row[1])[1]
  end
  rescue(group, info, info.position, held)
end

local function takeField(field)
  local value = tonumber(call('HGET', stateKey, field))
  if value then call('HDEL', stateKey, field) end
  return value or 0
end

beginWriting()
loadState(ARGV[1], ARGV[2])
local made = makeBacklog(group)
catchUp()
saveState()
local fresh = not direct[group] and not isRouted(group)
if fresh then makeDirect() end
-- The backlog exists without its route, so it may have missed messages.
if fresh and not made and place == '' then noteGap(group) end
local info = direct[group]
if info then
  if isTrimmedPast(info.position) then skipGap(info) end
  if not fresh and hasOlderMembers() then
    takeFromStream()
  else
    if orderOf(consumer) ~= '' then moveHeldToBacklog(info) end
    -- An older member that waits would have been given any entry at once.
    if (moveToBacklog(info) or fresh)
      and not (more or unrouted or info.pending > 0) then
      call('XGROUP', 'DESTROY', stream, group)
      if not isRouted(group) then addRoute(group) end
      info = nil
    end
  end
end
boundBacklogs()

-- This read gives nothing, but it shows the others that this member is alive.
call('XREADGROUP', 'GROUP', group, consumer, 'STREAMS', backlogOf(group),
  '99999999999999-0')
local members, disagrees = 0, 0
local found = findMembers(backlogOf(group), group, claimAfter, {})
if info then findMembers(stream, group, claimAfter, found) end
for name in pairs(found) do
  members = members + 1
  if orderOf(name) ~= orderOf(consumer) then disagrees = 1 end
end
return {info and info.position or state.cursor, made and 1 or 0,
  info and (more and 2 or 1) or 0, takeField('lost:' .. group),
  takeField('gap:' .. group), entries, members, disagrees}
`;
