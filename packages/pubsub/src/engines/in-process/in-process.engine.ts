import {randomUUID} from 'node:crypto';
import {unroutedError} from '../../errors';
import {parseFilter} from '../../topics/filter';
import {FilterTrie} from '../../topics/trie';
import {LocalGroup} from '../local-group';
import type {
  Capabilities,
  Consumer,
  Engine,
  EngineConnection,
  EngineHost,
  EventEmitterLike,
  GroupListener,
  GroupSpec,
  Packet,
  SendOptions,
} from '../types';
import {EmitterBridge} from './emitter-bridge';
import {RecentHistory} from './recent-history';

type Groups = Map<string, LocalGroup>;

function checkRoom(groups: Groups): void {
  for (const {overflow} of groups.values()) if (overflow) throw overflow;
}

function pushToAll(groups: Groups, packet: Packet): void {
  for (const group of groups.values()) group.push(packet);
}

/**
 * The default engine, which needs no broker. Services that are given the same
 * instance hear each other. It keeps the last `maxHistory` messages (1,000) for
 * replay, and shares messages both ways with an `eventEmitter`, if given one.
 */
export class InProcessEngine implements Engine {
  /** Names the engine in errors and health reports. */
  readonly name: string = 'in-process';
  /** @internal */
  readonly inProcess = true;
  /** It can do everything but `durable`, `qos` and `retain`. */
  readonly capabilities: Readonly<Capabilities> = {
    headers: true,
    groups: true,
    redelivery: true,
    durable: false,
    replay: true,
    requests: true,
    qos: false,
    retain: false,
    mandatory: true,
  };

  private hosts: EngineHost[] = [];
  private readonly inboxes = new Map<string, EngineHost>();
  private readonly groups = new FilterTrie<Groups>();
  private readonly history: RecentHistory;
  private readonly bridge?: EmitterBridge;

  constructor({
    eventEmitter,
    maxHistory = 1000,
  }: {eventEmitter?: EventEmitterLike; maxHistory?: number} = {}) {
    this.history = new RecentHistory(maxHistory);
    this.bridge =
      eventEmitter &&
      new EmitterBridge(
        eventEmitter,
        packet => this.receiveEmitted(packet),
        error => this.hosts[0]?.report(error),
      );
  }

  /** Joins one service to the others that share this engine. */
  async connect(host: EngineHost): Promise<EngineConnection> {
    const address = randomUUID();
    const filters = new Set<string>();
    const unsubscribe = async (filter: string): Promise<void> => {
      if (filters.delete(filter)) this.bridge?.unlisten(filter);
    };
    this.hosts = [...this.hosts, host];
    this.inboxes.set(address, host);
    host.signal.addEventListener('abort', () => {
      this.hosts = this.hosts.filter(other => other !== host);
      this.inboxes.delete(address);
      filters.forEach(filter => void unsubscribe(filter));
    });
    return {
      history: this.history,
      publish: (packet, options) => this.publish(packet, options, host),
      subscribe: async filter => {
        if (!this.bridge || /[+#]/.test(filter)) return;
        filters.add(filter);
        this.bridge.listen(filter);
      },
      unsubscribe,
      consume: async (spec, listener) => this.consume(spec, listener, host),
      inbox: async () => address,
      reply: (to, packet) => this.inboxes.get(to)?.receiveReply(packet),
      close: async () => {},
    };
  }

  private publish(
    packet: Packet,
    options: SendOptions,
    from: EngineHost,
  ): void {
    this.groups.match(packet.topic, checkRoom, undefined);
    if (!this.isWanted(packet.topic)) {
      from.count?.('unrouted', 1);
      if (options.mandatory) throw unroutedError(packet.topic);
    }
    this.history.add(packet);
    for (const host of this.hosts) host.receive(packet);
    this.groups.match(packet.topic, pushToAll, packet);
    this.bridge?.emit(packet);
  }

  private isWanted(topic: string): boolean {
    for (const host of this.hosts) if (host.wants?.(topic) ?? true) return true;
    return (
      this.groups.matches(topic) || Boolean(this.bridge?.hasListeners(topic))
    );
  }

  /** An emitter has no wildcards, so this reaches the exact topic alone. */
  private receiveEmitted(packet: Packet): void {
    for (const host of this.hosts) host.receive(packet, packet.topic);
    const groups = this.groups.get(packet.topic);
    if (!groups) return;
    checkRoom(groups);
    pushToAll(groups, packet);
  }

  private consume(
    spec: GroupSpec,
    listener: GroupListener,
    host: EngineHost,
  ): Consumer {
    const filter = parseFilter(spec.filter);
    const groups: Groups = this.groups.get(spec.filter) ?? new Map();
    const group =
      groups.get(spec.group) ??
      new LocalGroup(spec.group, error =>
        (this.hosts[0] ?? host).report(error),
      );
    this.groups.set(filter, groups.set(spec.group, group));
    if (filter.exact) this.bridge?.listen(spec.filter);
    const leave = group.join(listener, spec.prefetch);
    let stopped = false;
    const stop = (): void => {
      if (stopped) return;
      stopped = true;
      leave();
      if (filter.exact) this.bridge?.unlisten(spec.filter);
      if (group.size === 0) groups.delete(spec.group);
      if (groups.size === 0) this.groups.delete(filter);
      host.signal.removeEventListener('abort', stop);
    };
    host.signal.addEventListener('abort', stop);
    return {stop: async () => stop(), close: async () => {}};
  }
}
