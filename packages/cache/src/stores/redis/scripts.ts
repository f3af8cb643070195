import {createHash} from 'node:crypto';
import {randomId} from '../../platform';
import type {Connection} from './connection';

/** A Lua script, which is sent whole only to a server that lacks it. */
export class Script {
  private readonly sha: string;

  constructor(private readonly source: string) {
    this.sha = createHash('sha1').update(source).digest('hex');
  }

  async run<T>(redis: Connection, keys: string[], args: string[]): Promise<T> {
    const rest = keys.concat(args);
    try {
      return (await redis.evalsha(this.sha, keys.length, rest as never)) as T;
    } catch (error) {
      if (!isMissing(error)) throw error;
      return (await redis.eval(this.source, keys.length, rest as never)) as T;
    }
  }

  /** Runs it only if the server that has `key` knows it, and says if it did. */
  async runIfKnown(redis: Connection, key: string): Promise<boolean> {
    try {
      await redis.evalsha(this.sha, 1, key);
      return true;
    } catch (error) {
      if (isMissing(error)) return false;
      throw error;
    }
  }
}

function isMissing(error: unknown): boolean {
  return String(error).includes('NOSCRIPT');
}

/** The log keeps this many revoked names, to check leases against. */
export const LOG_LENGTH = 10_000;
/**
 * An entry without a ttl expires after this long unread. With no expiry, one that
 * was invalidated would stay for good, and no `volatile` policy would evict it.
 */
export const IDLE_LIFETIME = 30 * 24 * 3_600_000;
/** A version starts with this many characters of its epoch, and a dot. */
export const STAMP_LENGTH = 4;

// Every script has the state hash and the log as its first two keys, and a
// random text as its first argument.
//
// In the state hash, `log` identifies this numbering of invalidations, `index`
// counts them, leases from before `floor` are void, and `epoch` is among every
// entry's versions. The log is a sorted set of names, scored by the index that last
// revoked each; its member '' tells an empty log from an evicted one. Each script
// reads both, so the heartbeat keeps them among the last keys that Redis evicts.
const PRELUDE = `
local state, log, random = KEYS[1], KEYS[2], ARGV[1]
local function reset()
  redis.call('DEL', state, log)
  redis.call('HSET', state, 'log', random, 'epoch', random, 'index', 0, 'floor', 0)
  redis.call('ZADD', log, '+inf', '')
end
local function field(name) return redis.call('HGET', state, name) end
-- A full server permits a deletion, and after it the rest of a script.
local function write() redis.call('HDEL', state, '') end
if not field('log') then
  reset()
elseif redis.call('ZCARD', log) == 0 then
  write()
  redis.call('HSET', state, 'floor', field('index'))
  redis.call('ZADD', log, '+inf', '')
end
local function changed(since, first)
  if since == tonumber(field('index')) then return false end
  if since < tonumber(field('floor')) then return true end
  local after, count = string.format('(%d', since), #KEYS - first + 1
  local recent = redis.call('ZRANGEBYSCORE', log, after, '(+inf', 'LIMIT', 0, count)
  local revoked = {}
  for _, name in ipairs(recent) do revoked[name] = true end
  for i = first, #KEYS do
    if revoked[KEYS[i]] then return true end
    if #recent == count and tonumber(redis.call('ZSCORE', log, KEYS[i]) or 0) > since then
      return true
    end
  end
  return false
end
local function readVersions()
  local versions = {field('epoch')}
  for first = 3, #KEYS, 1000 do
    local found = redis.call('MGET', unpack(KEYS, first, math.min(first + 999, #KEYS)))
    for _, version in ipairs(found) do versions[#versions + 1] = version or '' end
  end
  return versions
end
local function prolong(key, lifetime, millis)
  local left = redis.call('PTTL', key)
  if left >= 0 and left < lifetime then redis.call('PEXPIRE', key, millis) end
end
`;

function script(body: string): Script {
  return new Script(PRELUDE + body);
}

/** Resets the state if `INFO` names a new server. Without `INFO`, gives the marker's id. */
const CHECK_RUN_ID = script(`
local info = redis.pcall('INFO', 'server')
local server = type(info) == 'string' and string.match(info, 'run_id:(%x+)')
if not server then return field('marker') or '' end
local known = field('server')
if known == server then return end
write()
if known then reset() end
redis.call('HSET', state, 'server', server)
`);

/** Arguments: the id of the marker that this server lacks, and the new one. */
const SET_MARKER = script(`
if (field('marker') or '') ~= ARGV[2] then return end
write()
if ARGV[2] ~= '' then reset() end
redis.call('HSET', state, 'marker', ARGV[3])
`);

/**
 * Gives the channel's position. It fails on purpose on a read-only server, such as
 * the old master after a failover, which no invalidation reaches.
 */
export const POSITION = script(`
write()
return {field('log'), field('index'), field('server') or field('marker') or ''}
`);

/** Keys: lock, versions. Arguments: owner (or nothing), milliseconds. */
export const ACQUIRE_LEASE = script(`
local index, lock, owner = field('index'), KEYS[3], ARGV[2]
if owner == '' then return {field('log'), index, ''} end
local holder = redis.call('GET', lock)
if holder then
  local since, other = string.match(holder, '^(%d+) (%S+) ')
  -- A load that has been invalidated is not worth waiting for.
  if since and other ~= owner and not changed(tonumber(since), 4) then
    return {field('log'), index, holder}
  end
end
holder = index .. ' ' .. owner .. ' ' .. random
redis.call('SET', lock, holder, 'PX', ARGV[3])
return {field('log'), index, holder}
`);

/** Keys: lock. Arguments: holder, milliseconds (0 releases it). */
export const EXTEND_LOCK = script(`
if redis.call('GET', KEYS[3]) == ARGV[2] then
  redis.call('PEXPIRE', KEYS[3], ARGV[3])
end
`);

/**
 * Keys: versions. Arguments: the lease's log and index, lifetime. A version is
 * given an eighth more, so that a shared one is not extended by every entry.
 */
export const ASSIGN_VERSIONS = script(`
if field('log') ~= ARGV[2] or changed(tonumber(ARGV[3]), 3) then return {} end
local lifetime, versions = tonumber(ARGV[4]), readVersions()
local millis = string.format('%d', lifetime + lifetime / 8)
local stamp = string.sub(versions[1], 1, ${STAMP_LENGTH}) .. '.'
for i = 3, #KEYS do
  local version = versions[i - 1]
  -- One of an earlier epoch is about to be swept.
  if version == '' or (string.match(version, '^.-%.') or stamp) ~= stamp then
    versions[i - 1] = stamp .. random
    redis.call('SET', KEYS[i], versions[i - 1], 'PX', millis)
  else
    prolong(KEYS[i], lifetime, millis)
  end
end
return versions
`);

/** Keys: versions. */
export const VERSIONS = script('return readVersions()');

/** Keys: versions. Argument: lifetime. */
export const PROLONG = script(`
for i = 3, #KEYS do prolong(KEYS[i], tonumber(ARGV[2]), ARGV[2]) end
`);

/**
 * Keys: versions. Arguments: channel, message, mode. With no version named, every
 * lease becomes void. The mode `replace` has two more arguments: the stem of the
 * version that it expects, and the version to put in its place. Gives the old epoch.
 */
export const INVALIDATE = script(`
local mode, epoch = ARGV[4], field('epoch')
write()
local index = string.format('%d', redis.call('HINCRBY', state, 'index', 1))
if #KEYS == 2 then
  redis.call('HSET', state, 'floor', index)
else
  if mode == 'replace' and string.match(redis.call('GET', KEYS[3]) or '', '^[^~]*') == ARGV[5] then
    redis.call('SET', KEYS[3], ARGV[6], 'KEEPTTL')
  else
    redis.call('DEL', unpack(KEYS, 3))
  end
  local members = {}
  for i = 3, #KEYS do members[2 * i - 5], members[2 * i - 4] = index, KEYS[i] end
  redis.call('ZADD', log, unpack(members))
end
if mode == 'all' then redis.call('HSET', state, 'epoch', random) end
local excess = redis.call('ZCARD', log) - 1 - ${LOG_LENGTH}
if excess > 0 then
  local last = redis.call('ZRANGE', log, excess - 1, excess - 1, 'WITHSCORES')[2]
  if tonumber(last) > tonumber(field('floor')) then
    redis.call('HSET', state, 'floor', last)
  end
  redis.call('ZREMRANGEBYRANK', log, 0, excess - 1)
end
redis.call('PUBLISH', ARGV[2], field('log') .. ' ' .. index .. ' ' .. ARGV[3])
return epoch
`);

/** This is a script so that a cluster runs it on the node that has the versions. */
export const SCAN = script(`
return redis.call('SCAN', ARGV[2], 'MATCH', ARGV[3], 'COUNT', 500)
`);

/**
 * Invalidates everything if the server process has changed. After a restart or a
 * failover it may hold an older copy of the data, in which revoked versions live on.
 *
 * Where `INFO` is denied, a script marks the process: scripts are neither saved
 * nor replicated, so only the process that was given it knows it.
 */
export async function checkServerIdentity(
  redis: Connection,
  keys: string[],
): Promise<void> {
  const [state] = keys;
  const known = await CHECK_RUN_ID.run<string | null>(redis, keys, [
    randomId(),
  ]);
  if (known === null) return;
  if (known && (await markerOf(known).runIfKnown(redis, state))) return;
  const marker = randomId();
  await markerOf(marker).run(redis, [state], []);
  await SET_MARKER.run(redis, keys, [randomId(), known, marker]);
}

function markerOf(id: string): Script {
  // The id was read from the server, so hex keeps it from injecting Lua.
  return new Script(`return '${Buffer.from(id).toString('hex')}'`);
}
