// A group's dead letters are in two keys: the list `dead:<group>/<filter>` has
// their ids, oldest first, and the hash `letters:<group>/<filter>` has each one
// in the format of `kept-letters.ts`.
import {CONSUMERS} from './pending';
import {ROUTES} from './routes';
import {STATE} from './state';

export type GroupRow = [
  /** The group's own name, a slash, and its filter. */
  name: string,
  members: number,
  waiting: number,
  /** The id of the oldest entry that waits, or an empty string. */
  oldest: string,
  deadLetters: number,
];

/** Describes every group. Its argument is `claimAfter`. */
export const GROUPS = `${STATE}${ROUTES}${CONSUMERS}
local claimAfter, rows = tonumber(ARGV[1]), {}

local function describe(group, isDirect)
  local key = backlogOf(group)
  local deadLetters = call('LLEN', prefix .. 'dead:' .. group)
  if not isDirect and deadLetters + call('EXISTS', key) == 0 then return end
  local found = findMembers(key, group, claimAfter, {})
  local waiting = call('XLEN', key)
  local first = call('XRANGE', key, '-', '+', 'COUNT', 1)[1]
  local oldest = first and first[1]
  if isDirect then
    findMembers(stream, group, claimAfter, found)
    local held = call('XPENDING', stream, group)
    waiting, oldest = waiting + held[1], held[2] or oldest
  end
  local members = 0
  for _ in pairs(found) do members = members + 1 end
  rows[#rows + 1] = {group, members, waiting, oldest or '', deadLetters}
end

local groups = {}
for _, field in ipairs(call('HKEYS', stateKey)) do
  local filter = string.match(field, '^route:(.*)')
  for _, group in ipairs(filter and groupsOn(filter, {}) or {}) do
    groups[group] = false
  end
end
for _, info in ipairs(infoOf('GROUPS', stream) or {}) do
  if filterOf(info[2]) then groups[info[2]] = true end
end
for group, isDirect in pairs(groups) do describe(group, isDirect) end
return rows
`;

// The first argument of each of these scripts is the group.
const LETTERS = `${STATE}
local group = ARGV[1]
local idsKey, lettersKey = prefix .. 'dead:' .. group, prefix .. 'letters:' .. group
`;

/**
 * Its other arguments are the most to keep, and the letter's id and bytes. It
 * gives how many older ones a full Redis had to drop.
 */
export const KEEP_LETTER = `${LETTERS}
local max, id, bytes = tonumber(ARGV[2]), ARGV[3], ARGV[4]

local function dropOldest()
  local oldest = call('LPOP', idsKey)
  local size = call('HSTRLEN', lettersKey, oldest)
  call('HDEL', lettersKey, oldest)
  return size
end

local isFull = beginWriting()
call('HSET', lettersKey, id, bytes)
local count = call('RPUSH', idsKey, id)
for _ = max + 1, count do dropOldest() end
-- Otherwise a failing backlog would turn into dead letters, and Redis stay full.
local dropped, freed = 0, 0
while isFull and freed < 2 * #bytes and dropped < math.min(count, max) - 1 do
  dropped, freed = dropped + 1, freed + dropOldest()
end
return dropped
`;

/** Its other arguments are the first and last index. It gives ids with their bytes. */
export const LIST_LETTERS = `${LETTERS}
local letters = {}
for _, id in ipairs(call('LRANGE', idsKey, ARGV[2], ARGV[3])) do
  local bytes = call('HGET', lettersKey, id)
  if bytes then letters[#letters + 1] = {id, bytes} end
end
return letters
`;

/** Its other arguments are the letter's id, and any fields to add to the backlog. */
export const REMOVE_LETTER = `${LETTERS}
local id = ARGV[2]
if call('HEXISTS', lettersKey, id) == 0 then return 'unknown' end
if ARGV[3] and not call('XADD', backlogOf(group), 'NOMKSTREAM', '*',
  'entry', BEFORE_ALL, unpack(ARGV, 3)) then
  return 'no group'
end
call('HDEL', lettersKey, id)
call('LREM', idsKey, 1, id)
return 'removed'
`;
