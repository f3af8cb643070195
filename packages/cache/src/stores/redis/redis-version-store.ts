import {randomId} from '../../platform';
import {
  ConnectionListener,
  KEY_NAME,
  VersionStore,
  LockRequest,
  ChannelPosition,
  AssignedVersions,
  VersionRequest,
  Lease,
} from '../version-store';
import {
  bytesReadFor,
  Connection,
  createConnection,
  escapeGlob,
  isCluster,
  keyPrefixOf,
  open,
  setBytes,
  shut,
} from './connection';
import * as scripts from './scripts';
import {Sweeper} from './sweeper';
import type {RedisStoreOptions} from '../types';

/** A version must outlive the entry that is written just after it. */
const VERSION_MARGIN = 1000;
/** An entry without a ttl has its expiry renewed at most this often. */
const PROLONG_AFTER = 24 * 3_600_000;

/**
 * The version store on Redis. Versions, locks and the invalidation log share one
 * cluster slot, so a script changes them atomically; entries spread over all slots.
 * It has three connections: for scripts, for the channel, and for entries, so that
 * a large entry delays no heartbeat or invalidation.
 */
export class RedisVersionStore implements VersionStore {
  readonly batchSize = 500;
  readonly records: VersionStore['records'] = {
    get: async key => (await this.data.getBuffer(key)) ?? undefined,
    set: async (key, bytes, ttl) =>
      setBytes(this.data, key, bytes, ttl ?? scripts.IDLE_LIFETIME),
    delete: async key => void (await this.data.unlink(key)),
  };
  readonly channel = {
    position: async (): Promise<ChannelPosition> => {
      const [log, index, server] = await this.run<string[]>(
        scripts.POSITION,
        [],
      );
      // New state must record its server, or a restart would go unnoticed.
      if (!server) await this.probe();
      return {log, index: Number(index)};
    },
  };

  private readonly prefix: string;
  private readonly sweeper: Sweeper;
  private connections: Connection[] = [];
  private channelName = '';

  constructor(
    private readonly source: RedisStoreOptions,
    private readonly namespace: string,
    recordPrefix: string,
  ) {
    this.prefix = `${namespace}:cache:{${namespace}}:`;
    this.sweeper = new Sweeper(recordPrefix, this.prefix);
  }

  async connect(listener: ConnectionListener): Promise<void> {
    this.disconnect();
    const connections = [0, 1, 2].map(() => createConnection(this.source));
    const [redis, subscriber] = (this.connections = connections);
    const isCurrent = (): boolean => this.connections === connections;
    // Redis channels span all databases, and ignore the client's key prefix.
    const database = isCluster(redis) ? 0 : (redis.options.db ?? 0);
    this.channelName = `${keyPrefixOf(redis)}${this.namespace}:cache:${database}`;
    subscriber.on('message', (_channel: string, message: string) => {
      const [head = '', log = '', index] = /^(\S+) (\d+) /.exec(message) ?? [];
      if (!head || !isCurrent()) return;
      listener.onMessage(
        {log, index: Number(index)},
        message.slice(head.length),
      );
    });
    const lost = (error: unknown): void => {
      if (isCurrent()) listener.onLost(error);
    };
    await Promise.all(connections.map(each => open(each, lost)));
    await subscriber.subscribe(this.channelName);
    if (isCurrent()) this.sweeper.start(this.data);
  }

  async probe(): Promise<void> {
    await scripts.checkServerIdentity(this.control, [
      `${this.prefix}state`,
      `${this.prefix}log`,
    ]);
  }

  disconnect(): void {
    const {connections} = this;
    this.connections = [];
    connections.forEach(shut);
  }

  async close(): Promise<void> {
    this.disconnect();
  }

  bytesReceived(key: string): number | undefined {
    return this.connections.length > 0
      ? bytesReadFor(this.data, key)
      : undefined;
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
    work().catch(() => {});
  }

  async acquireLease(
    names: string[],
    _lifetime: number | undefined,
    lock?: LockRequest,
  ): Promise<Lease> {
    const lockName = `lock:${names[0]}`;
    const [log, index, holder] = await this.run<string[]>(
      scripts.ACQUIRE_LEASE,
      lock ? [lockName, ...names] : [lockName],
      [lock?.owner ?? '', String(lock?.millis ?? 0)],
    );
    const held = lock !== undefined && holder.split(' ')[1] === lock.owner;
    const extend = async (millis: number): Promise<void> => {
      if (!held) return;
      await this.run(scripts.EXTEND_LOCK, [lockName], [holder, String(millis)]);
    };
    return {
      holder: lock && !held ? holder : undefined,
      renew: held ? () => extend(lock.millis) : undefined,
      release: () => extend(0),
      assignVersions: (all, request) =>
        this.assignVersions({log, index: Number(index)}, all, request),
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

  private async assignVersions(
    {log, index}: ChannelPosition,
    names: string[],
    {lifetime, replaces, channelPosition}: VersionRequest,
  ): Promise<AssignedVersions | undefined> {
    if (channelPosition && channelPosition.log !== log) return undefined;
    const since = Math.min(index, channelPosition?.index ?? Infinity);
    const millis = (lifetime || scripts.IDLE_LIFETIME) + VERSION_MARGIN;
    const args = [log, `${since}`, `${millis}`];
    const versions = await this.run<string[]>(
      scripts.ASSIGN_VERSIONS,
      names,
      args,
    );
    if (versions.length === 0) return undefined;
    // A replacement keeps the stem, so the later of two concurrent ones wins.
    const [stem] = versions[1].split('~');
    if (replaces) versions[1] = `${stem}~${randomId()}`;
    const replace = async (message: string): Promise<void> => {
      await this.invalidate([names[0]], message, 'replace', stem, versions[1]);
    };
    return {versions, replace};
  }

  private invalidate(
    names: string[],
    message: string,
    ...how: [mode: 'revoke' | 'announce' | 'all' | 'replace', ...string[]]
  ): Promise<string> {
    return this.run(scripts.INVALIDATE, names, [
      this.channelName,
      message,
      ...how,
    ]);
  }

  private async run<T>(
    script: scripts.Script,
    names: string[],
    args: string[] = [],
  ): Promise<T> {
    const keys = ['state', 'log', ...names].map(name => this.prefix + name);
    return script.run<T>(this.control, keys, [randomId(), ...args]);
  }
}
