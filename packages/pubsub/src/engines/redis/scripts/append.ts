import {BACKLOGS} from './backlogs';
import {HISTORY} from './history';
import {ROUTES} from './routes';
import {STATE} from './state';

export type AppendReply = [
  /** How many of the messages, from the first on, are in the stream. */
  accepted: number,
  /** The error that stopped the script, or an empty string. */
  problem: string,
  /** The last entry that has been routed. */
  cursor: string,
  /** How many entries of other clients this run has routed. */
  foreign: number,
  /** 1 if there is more to route or trim. */
  behind: number,
  /** The ids of stream entries that have no topic. */
  malformed: string[],
];

/**
 * Routes other clients' entries, adds and routes any messages, and trims. Its
 * arguments are the two bounds; 1 if a full Redis is to take the messages too;
 * and then for each message the number of its fields and those fields.
 */
export const APPEND = `${STATE}${ROUTES}${BACKLOGS}${HISTORY}
local accepted, foreign = 0, 0

local function readMessages()
  local messages, i = {}, 4
  while ARGV[i] do
    local last = i + tonumber(ARGV[i])
    messages[#messages + 1] = {unpack(ARGV, i + 1, last)}
    i = last + 1
  end
  return messages
end

local function spaceFor(messages)
  local bytes = 1
  for _, fields in ipairs(messages) do
    bytes = bytes + sizeOf(fields) * (1 + #groupsFor(topicOf(fields)))
  end
  return bytes
end

-- Only publishers set the bounds, so that a consumer need not know them.
local function setBounds()
  local maxCount, maxBytes = tonumber(ARGV[1]), tonumber(ARGV[2])
  if state.bounded and state.maxCount == maxCount
    and state.maxBytes == maxBytes then
    return
  end
  state.maxCount, state.maxBytes = maxCount, maxBytes
  call('HSET', stateKey, 'maxCount', maxCount, 'maxBytes', maxBytes)
end

local ok, problem = pcall(function()
  local full = beginWriting()
  local messages = readMessages()
  loadState(ARGV[1], ARGV[2])
  if #messages > 0 then setBounds() end
  local count, closedCount = state.count, state.closedCount
  catchUp()
  foreign, count = math.max(state.count - count, 0), state.count
  if full and makeRoom(spaceFor(messages)) then
    -- The next run will see whether that was enough.
    full, untrimmed = nil, true
  end
  if ARGV[3] == '1' then full = nil end
  for _, fields in ipairs(full and {} or messages) do
    local id = call('XADD', stream, '*', unpack(fields))
    accepted = accepted + 1
    if not unrouted then route(id, fields) end
  end
  saveState()
  if #messages == 0 or state.closedCount ~= closedCount then trim(count) end
  boundBacklogs()
  if full then error(full) end
end)
if type(problem) == 'table' then problem = problem.err end
return {accepted, ok and '' or problem, state and state.cursor or BEFORE_ALL,
  foreign, (unrouted or untrimmed) and 1 or 0, malformed}
`;
