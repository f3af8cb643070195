// ioredis's own `failoverDetector` acts on `+switch-master`. That comes a second or
// more after the replica's promotion, and the old master acknowledges writes in
// between that the new one never gets. So we act on the election that comes first.
import {waitAtMost, withTimeout} from '../../async/deadline';
import {Deferred} from '../../async/waiting';
import {Reconnector} from '../../async/reconnector';
import {repeat} from '../../async/timers';
import {messageOf} from '../../errors';
import {absorbSocketErrors, isRedisReply, OWN_REDIS_OPTIONS} from './client';

const ANSWER_MS = 3000;
/** Once one Sentinel has named the master, the others have this long to correct it. */
const STRAGGLER_MS = 500;
const HEARTBEAT_MS = 1000;
/** Sentinel sends the first two before it promotes a replica, and the last after. */
const CHANNELS = ['+elected-leader', '+selected-slave', '+switch-master'];
/** In these states of a failover, Sentinel still names the old master. */
const PROMOTING = ['select_slave', 'send_slaveof_noone', 'wait_promotion'];

interface Address {
  host?: string;
  port?: number;
  family?: number;
}

/** The options of ioredis that concern Sentinel. */
interface SentinelOptions {
  sentinels: Address[];
  name: string;
  natMap?: Record<string, Address> | ((key: string) => Address | null);
  updateSentinels?: boolean;
  sentinelMaxConnections: number;
  sentinelUsername?: string;
  sentinelPassword?: string;
  sentinelTLS?: object;
  enableTLSForSentinelMode?: boolean;
  tls?: object;
  Connector?: unknown;
}

interface Client {
  options: SentinelOptions;
  duplicate(options: object): Client;
  connect(): Promise<void>;
  disconnect(): void;
  call(...words: string[]): Promise<unknown>;
  subscribe(...channels: string[]): Promise<unknown>;
  on(event: string, listener: (...args: never[]) => void): Client;
}

/** The master as one Sentinel knows it. Each failover has a higher epoch. */
interface Master {
  host: string;
  port: string;
  epoch: number;
}

/**
 * Gives the options with which a copy of an ioredis client connects straight to
 * its Sentinels' master, or none for any other client. It rejects while a replica
 * is being promoted. Afterwards, and until `signal` aborts, it calls `onFailover`
 * as soon as that master may be replaced.
 */
export async function followMaster(
  client: object | undefined,
  signal: AbortSignal,
  onFailover: (error: Error) => void,
): Promise<object> {
  const options = (client as Partial<Client> | undefined)?.options;
  if (!options?.sentinels || options.Connector) return {};
  signal.throwIfAborted();
  const watch = new SentinelWatch(client as Client, signal, onFailover);
  const tls = options.enableTLSForSentinelMode ? options.tls : undefined;
  return {...directlyTo(await watch.findMaster()), tls};
}

/** Keeps a connection to each Sentinel, as any of them may lead a failover. */
class SentinelWatch {
  private readonly options: SentinelOptions;
  /** By address. `sentinelMaxConnections` bounds it. */
  private readonly connections = new Map<string, Reconnector>();
  private readonly firstAnswer = new Deferred();
  private newest?: Master;
  private chosen?: Master;
  private failover?: Error;
  private lastError: unknown;

  constructor(
    private readonly client: Client,
    private readonly signal: AbortSignal,
    private readonly onFailover: (error: Error) => void,
  ) {
    this.options = client.options;
    signal.addEventListener('abort', () => {
      for (const each of this.connections.values()) each.stop();
    });
  }

  async findMaster(): Promise<Address> {
    const asked = this.watchAll(this.options.sentinels);
    await Promise.race([asked, this.firstAnswer.promise]);
    await waitAtMost(asked, STRAGGLER_MS);
    if (this.failover) throw this.failover;
    if (!this.newest) {
      const why = messageOf(this.lastError);
      throw new Error(
        `No Sentinel names the master "${this.options.name}": ${why}`,
      );
    }
    this.chosen = this.newest;
    return this.translate(this.chosen.host, this.chosen.port);
  }

  /** Resolves when each of them, and each that they know, has answered or failed. */
  private async watchAll(addresses: Address[]): Promise<void> {
    await Promise.all(addresses.map(address => this.watch(address)));
  }

  private async watch({host, port = 26379, family}: Address): Promise<void> {
    const {connections, options} = this;
    const key = `${host}:${port}`;
    const isFull =
      connections.size >=
      Math.max(options.sentinelMaxConnections, options.sentinels.length);
    if (connections.has(key) || isFull || this.signal.aborted) return;
    const address = {host, port, ...(family && {family})};
    const reconnector: Reconnector = new Reconnector({
      firstDelay: 100,
      maxDelay: 1000,
      connect: signal =>
        this.listen(address, signal, error => reconnector.lose(signal, error)),
      onLost: error => (this.lastError = error),
    });
    connections.set(key, reconnector);
    await reconnector.connect();
  }

  private async listen(
    address: Address,
    signal: AbortSignal,
    lose: (error: unknown) => void,
  ): Promise<void> {
    const sentinel = this.createClient(address)
      .on('error', lose)
      .on('end', () => lose(new Error('the connection closed')))
      .on('message', (channel, text) => this.onMessage(channel, text));
    signal.addEventListener('abort', () => sentinel.disconnect());
    // A subscriber may ask nothing, so the questions go first, in the same tick.
    const greeted = sentinel
      .connect()
      .then(() =>
        Promise.all([
          this.askForMaster(sentinel),
          this.askForOthers(sentinel),
          sentinel.subscribe(...CHANNELS).catch(ignoreDenial),
        ]),
      );
    const [, others, subscribed] = await inTime(greeted);
    // An account that may not subscribe has to ask again and again.
    const check = (): Promise<unknown> =>
      subscribed
        ? sentinel.call('ping').catch(ignoreDenial)
        : this.askForMaster(sentinel);
    repeat(HEARTBEAT_MS, () => inTime(check()).catch(lose), {signal});
    await this.watchAll(others);
  }

  private async askForMaster(sentinel: Client): Promise<void> {
    const {name} = this.options;
    const [reply, address] = await Promise.all([
      sentinel.call('sentinel', 'master', name).catch(ignoreDenial),
      sentinel.call('sentinel', 'get-master-addr-by-name', name),
    ]);
    if (!address) throw new Error('it monitors none by that name');
    const [host, port] = address as string[];
    const state = fieldsOf(reply);
    const epoch = Number(state['config-epoch'] ?? 0);
    if (PROMOTING.includes(state['failover-state'])) {
      this.giveUp();
    } else if (epoch > (this.newest?.epoch ?? -1)) {
      this.newest = {host, port, epoch};
      if (this.chosen && !this.isChosen(host, port)) this.giveUp();
    }
    this.firstAnswer.resolve();
  }

  private async askForOthers(sentinel: Client): Promise<Address[]> {
    const {name, updateSentinels} = this.options;
    if (!updateSentinels) return [];
    const reply = await sentinel
      .call('sentinel', 'sentinels', name)
      .catch(ignoreDenial);
    return ((reply ?? []) as unknown[])
      .map(fieldsOf)
      .map(({ip, port}) => this.translate(ip, port));
  }

  /**
   * An event ends with the master's name, host and port. `+switch-master` has the
   * new host and port after those, and may tell of a master that we already use.
   */
  private onMessage(channel: string, text: string): void {
    const words = text.split(' ');
    if (channel === '+switch-master') {
      const [host, port] = words.splice(-2);
      if (this.isChosen(host, port)) return;
    }
    if (words.at(-3) === this.options.name) this.giveUp();
  }

  private isChosen(host: string, port: string): boolean {
    return this.chosen?.host === host && this.chosen.port === port;
  }

  private giveUp(): void {
    if (this.failover) return;
    const message = `Sentinel is replacing the master "${this.options.name}"`;
    this.failover = new Error(message);
    if (this.chosen) this.onFailover(this.failover);
  }

  private translate(host: string, port: string): Address {
    const {natMap} = this.options;
    const key = `${host}:${port}`;
    const mapped = typeof natMap === 'function' ? natMap(key) : natMap?.[key];
    return mapped ?? {host, port: Number(port)};
  }

  private createClient(address: Address): Client {
    const {sentinelUsername, sentinelPassword, sentinelTLS} = this.options;
    const sentinel = this.client.duplicate({
      ...OWN_REDIS_OPTIONS,
      ...directlyTo(address),
      username: sentinelUsername,
      password: sentinelPassword,
      tls: sentinelTLS,
      db: 0,
      protocol: 2,
      replyMapping: 'legacy',
      lazyConnect: true,
      enableAutoPipelining: false,
      disconnectTimeout: 0,
      commandTimeout: undefined,
      socketTimeout: undefined,
    });
    absorbSocketErrors(sentinel);
    return sentinel;
  }
}

function directlyTo(address: Address): object {
  return {...address, sentinels: undefined, path: undefined};
}

function inTime<T>(answer: Promise<T>): Promise<T> {
  return withTimeout(answer, ANSWER_MS, "Sentinel's answer");
}

/** An account needs no more than the right to ask for the master's address. */
function ignoreDenial(error: unknown): undefined {
  if (isRedisReply(error)) return undefined;
  throw error;
}

/** Reads a reply in which names and values alternate. */
function fieldsOf(reply: unknown): Record<string, string> {
  const list = (reply ?? []) as string[];
  const fields: Record<string, string> = {};
  for (let i = 0; i < list.length; i += 2) fields[list[i]] = list[i + 1];
  return fields;
}
