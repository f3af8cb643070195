import {randomUUID} from 'node:crypto';
import {unroutedError} from '../../errors';
import {parseFilter} from '../../topics/filter';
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
import {InProcessGroups} from './groups';
import {RecentHistory} from './recent-history';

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
    ordering: true,
    inspection: true,
  };

  private hosts: EngineHost[] = [];
  private readonly inboxes = new Map<string, EngineHost>();
  private readonly groups = new InProcessGroups();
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
      inspector: this.groups,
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
    this.groups.checkRoom(packet.topic);
    if (!this.isWanted(packet.topic)) {
      from.count?.('unrouted', 1);
      if (options.mandatory) throw unroutedError(packet.topic);
    }
    this.history.add(packet);
    for (const host of this.hosts) host.receive(packet);
    this.groups.push(packet);
    this.bridge?.emit(packet);
  }

  private isWanted(topic: string): boolean {
    for (const host of this.hosts) if (host.wants?.(topic) ?? true) return true;
    return (
      this.groups.wants(topic) || Boolean(this.bridge?.hasListeners(topic))
    );
  }

  /** An emitter has no wildcards, so this reaches the exact topic alone. */
  private receiveEmitted(packet: Packet): void {
    for (const host of this.hosts) host.receive(packet, packet.topic);
    this.groups.pushToExact(packet);
  }

  private consume(
    spec: GroupSpec,
    listener: GroupListener,
    host: EngineHost,
  ): Consumer {
    const {exact} = parseFilter(spec.filter);
    if (exact) this.bridge?.listen(spec.filter);
    const consumer = this.groups.join(spec, listener, error =>
      (this.hosts.includes(host) ? host : (this.hosts[0] ?? host)).report(
        error,
      ),
    );
    let stopped = false;
    const stop = (): void => {
      if (stopped) return;
      stopped = true;
      void consumer.stop();
      if (exact) this.bridge?.unlisten(spec.filter);
      host.signal.removeEventListener('abort', stop);
    };
    host.signal.addEventListener('abort', stop);
    return {...consumer, stop: async () => stop()};
  }
}
