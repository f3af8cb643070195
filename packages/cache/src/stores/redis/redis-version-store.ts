import {randomId} from '../../platform';
import {uninstrumented} from '../../platform/tracing';
import {TimedRecords, Watchdog} from '../timeouts';
import {
  ChannelPosition,
  ConnectionListener,
  KEY_NAME,
  Lease,
  LOCK_MS,
  RecordStore,
  VersionStore,
} from '../version-store';
import {
  bytesReadFor,
  Connection,
  escapeGlob,
  isCluster,
  keyPrefixOf,
  openConnections,
  setBytes,
} from './connection';
import * as scripts from './scripts';
import {Sweeper} from './sweeper';
import type {RedisStoreOptions} from '../types';

/** A version must outlive the entry that is written just after it. */
const VERSION_MARGIN = 1000;
/** An entry without a ttl has its expiry renewed at most this often. */
const PROLONG_AFTER = 24 * 3_600_000;
/**
 * A load's lock is renewed for this long, which is as long as a caller waits for
 * it. A load that hangs would otherwise hold up every other instance's callers.
 */
const MAX_HOLD_MS = 30_000;

/**
 * The version store on Redis. Versions, locks and the invalidation log share one
 * cluster slot, so a script changes them atomically; entries spread over all slots.
 * It has three connections: for scripts, for the channel, and for entries, so that
 * a large entry delays no heartbeat or invalidation.
 */
export class RedisVersionStore implements VersionStore {
  readonly batchSize = 500;
  readonly records: RecordStore;
  readonly channel = {
    position: async (): Promise<ChannelPosition> => {
      const [log, index, server] = await this.run<string[]>(scripts.POSITION);
      // New state must record its server, or a restart would go unnoticed.
      if (!server) await this.probe();
      return {log, index: Number(index)};
    },
  };

  private readonly prefix: string;
  private readonly sweeper: Sweeper;
  private readonly watchdog: Watchdog;
  /** For scripts, the channel and entries. It is empty while disconnected. */
  private connections: Connection[] = [];
  private closer?: AbortController;
  private channelName = '';

  constructor(
    private readonly source: RedisStoreOptions,
    private readonly namespace: string,
    recordPrefix: string,
    timeout: number,
  ) {
    this.prefix = `${namespace}:cache:{${namespace}}:`;
    this.sweeper = new Sweeper(recordPrefix, this.prefix);
    this.watchdog = new Watchdog(timeout);
    const records: RecordStore = {
      get: async key => (await this.data.getBuffer(key)) ?? undefined,
      set: async (key, bytes, ttl = scripts.IDLE_LIFETIME) =>
        setBytes(this.data, key, bytes, ttl),
      delete: async key => void (await this.data.unlink(key)),
    };
    // Records have their own watchdog, so a large transfer does not hide a frozen server.
    this.records = new TimedRecords(records, timeout, key =>
      this.connections.length > 0 ? bytesReadFor(this.data, key) : undefined,
    );
  }

  connect(listener: ConnectionListener): Promise<void> {
    this.disconnect();
    const {signal} = (this.closer = new AbortController());
    const lost = (error: unknown): void => {
      if (!signal.aborted) listener.onLost(error);
    };
    return uninstrumented(async () => {
      const connections = await openConnections(this.source, 3, signal, lost);
      if (signal.aborted) return;
      const [redis, subscriber] = (this.connections = connections);
      // Redis channels span all databases, and ignore the client's key prefix.
      const database = isCluster(redis) ? 0 : (redis.options.db ?? 0);
      this.channelName = `${keyPrefixOf(redis)}${this.namespace}:cache:${database}`;
      subscriber.on('message', (_channel: string, message: string) => {
        const [head = '', log = '', index] =
          /^(\S+) (\d+) /.exec(message) ?? [];
        if (!head || signal.aborted) return;
        listener.onMessage(
          {log, index: Number(index)},
          message.slice(head.length),
        );
      });
      await subscriber.subscribe(this.channelName);
      if (!signal.aborted) this.sweeper.start(this.data);
    });
  }

  probe(): Promise<void> {
    return this.watchdog.run(() =>
      scripts.checkServerIdentity(this.control, this.keysOf([])),
    );
  }

  disconnect(): void {
    this.connections = [];
    this.closer?.abort();
  }

  async close(): Promise<void> {
    this.disconnect();
  }

  prolong(key: string, names: string[]): void {
    const work = async (): Promise<void> => {
      const left = await this.data.pttl(key);
      if (left < 0 || left > scripts.IDLE_LIFETIME - PROLONG_AFTER) return;
      const lifetime = scripts.IDLE_LIFETIME + VERSION_MARGIN;
      await this.run(scripts.PROLONG, names, [`${lifetime}`]);
      await this.data.pexpire(key, scripts.IDLE_LIFETIME);
    };
    // The next read tries again, and at worst the entry is loaded anew.
    uninstrumented(work).catch(() => {});
  }

  async acquireLease(
    names: string[],
    _lifetime?: number,
    owner = '',
  ): Promise<Lease> {
    const lockName = `lock:${names[0]}`;
    const [log, index, holder] = await this.run<string[]>(
      scripts.ACQUIRE_LEASE,
      owner ? [lockName, ...names] : [lockName],
      [owner, `${LOCK_MS}`],
    );
    const held = holder.split(' ')[1] === owner;
    const extend = async (millis: number): Promise<void> => {
      if (!held) return;
      await this.run(scripts.EXTEND_LOCK, [lockName], [holder, String(millis)]);
    };
    const heldUntil = performance.now() + MAX_HOLD_MS;
    const renew = async (): Promise<void> => {
      if (performance.now() < heldUntil) await extend(LOCK_MS);
    };
    return {
      holder: owner && !held ? holder : undefined,
      renew: held ? renew : undefined,
      release: () => extend(0),
      assignVersions: async (all, {lifetime, replaces, channelPosition}) => {
        if (channelPosition && channelPosition.log !== log) return undefined;
        const since = Math.min(+index, channelPosition?.index ?? Infinity);
        const millis = (lifetime || scripts.IDLE_LIFETIME) + VERSION_MARGIN;
        const args = [log, `${since}`, `${millis}`];
        const ids = await this.run<string[]>(
          scripts.ASSIGN_VERSIONS,
          all,
          args,
        );
        if (ids.length === 0) return undefined;
        // A replacement changes only what follows `~`, so the later of two at once wins.
        const [stem] = ids[1].split('~');
        if (replaces) ids[1] = `${stem}~${randomId()}`;
        const replace = async (message: string): Promise<void> => {
          await this.invalidate([all[0]], message, 'replace', stem, ids[1]);
        };
        return {versions: ids, replace};
      },
    };
  }

  async areCurrent(names: string[], versions: string[]): Promise<boolean> {
    const current = await this.run<string[]>(scripts.VERSIONS, names);
    return current.every((version, index) => version === versions[index]);
  }

  async revoke(names: string[], message: string): Promise<void> {
    await this.invalidate(names, message, 'revoke');
  }

  async revokeAll(message: string): Promise<void> {
    this.sweeper.add(await this.invalidate([], message, 'all'));
    this.sweeper.start(this.data);
  }

  async announce(message: string): Promise<void> {
    await this.invalidate([], message, 'announce');
  }

  async *keyNames(): AsyncIterable<string[]> {
    const prefix = keyPrefixOf(this.control) + this.prefix;
    const pattern = `${escapeGlob(prefix + KEY_NAME)}*`;
    let cursor = '0';
    do {
      const [next, keys] = await this.run<[string, string[]]>(
        scripts.SCAN,
        [],
        [cursor, pattern],
      );
      yield keys.map(key => key.slice(prefix.length));
      cursor = next;
    } while (cursor !== '0');
  }

  private get control(): Connection {
    return this.connectionAt(0);
  }

  private get data(): Connection {
    return this.connectionAt(2);
  }

  private connectionAt(index: number): Connection {
    if (this.connections.length > 0) return this.connections[index];
    throw new Error('the connection was closed');
  }

  private invalidate(
    names: string[],
    message: string,
    ...how: [mode: 'revoke' | 'announce' | 'all' | 'replace', ...string[]]
  ): Promise<string> {
    const args = [this.channelName, message, ...how];
    return this.run(scripts.INVALIDATE, names, args);
  }

  private run<T>(
    script: scripts.Script,
    names: string[] = [],
    args: string[] = [],
  ): Promise<T> {
    return this.watchdog.run(() =>
      script.run<T>(this.control, this.keysOf(names), [randomId(), ...args]),
    );
  }

  private keysOf(names: string[]): string[] {
    return ['state', 'log', ...names].map(name => this.prefix + name);
  }
}
