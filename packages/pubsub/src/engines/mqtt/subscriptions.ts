import {show} from '@loopwire/core/internal';
import type {IPublishPacket, ISubscriptionMap, MqttClient} from 'mqtt';
import {randomInt} from 'node:crypto';
import {ignore, pubSubError} from '../../errors';
import {Filter, parseFilter} from '../../topics/filter';
import type {Packet, QoS} from '../types';
import type {Limits} from './limits';
import {packetOf} from './packets';

type Deliver = (packet: Packet) => void;

const MAX_IDENTIFIER = 268_435_455;

interface Entry {
  filter: string;
  id: number;
  deliver: Deliver;
  /** A borrowed client's owner has subscribed to it too, so it has to stay. */
  shared: boolean;
  /** Those who asked last, and so get what the broker has retained. */
  latecomers?: Deliver[];
  /** The next SUBSCRIBE, which those who come meanwhile share. */
  next?: {latecomers: Deliver[]; qos?: QoS; done: Promise<void>};
  latest: Promise<void>;
}

/** MQTT.js knows this only of a client that resubscribes by itself. */
function isSubscribed(client: MqttClient, filter: string): boolean {
  const known: unknown = Reflect.get(client, '_resubscribeTopics');
  return Object.hasOwn(Object(known), filter);
}

/** A client's subscriptions, and which of them each message came by. */
export class Subscriptions {
  private readonly byFilter = new Map<string, Entry>();
  private readonly byId = new Map<number, Entry>();
  private readonly awaited = new Map<number, () => void>();
  private sole?: Deliver;
  // At random, as others may subscribe on a borrowed client.
  private lastId = randomInt(MAX_IDENTIFIER);
  /** Without identifiers, retained messages belong to the latest SUBACK. */
  private newest?: {entry: Entry; filter?: Filter};

  constructor(
    private readonly client: MqttClient,
    private readonly signal: AbortSignal,
    private readonly limits: Limits,
    /**
     * Takes what cannot be traced to one subscription. Without it they all have
     * one receiver, and need no identifiers.
     */
    private readonly deliverAny?: Deliver,
  ) {
    const onMessage = (_t: string, _b: Buffer, message: IPublishPacket): void =>
      this.route(message);
    // The callback of `subscribe` can come after the retained messages.
    const onPacket = (packet: {cmd: string; messageId?: number}): void => {
      if (packet.cmd === 'suback') this.awaited.get(packet.messageId!)?.();
    };
    client.on('message', onMessage).on('packetreceive', onPacket);
    signal.addEventListener('abort', () => {
      client.off('message', onMessage).off('packetreceive', onPacket);
    });
  }

  private get identified(): boolean {
    return this.limits.identifiers && this.deliverAny !== undefined;
  }

  /** Those that nobody else on the client has. */
  get filters(): string[] {
    const own = [...this.byFilter.values()].filter(entry => !entry.shared);
    return own.map(entry => entry.filter);
  }

  async add(
    filter: string,
    qos: QoS | undefined,
    deliver: Deliver,
  ): Promise<void> {
    this.limits.checkFilter(filter);
    this.sole = deliver;
    do this.lastId = (this.lastId % MAX_IDENTIFIER) + 1;
    while (this.byId.has(this.lastId));
    const shared = isSubscribed(this.client, filter);
    const entry = {filter, id: this.lastId, deliver, shared} as Entry;
    this.byId.delete(this.byFilter.get(filter)?.id ?? 0);
    this.byFilter.set(filter, entry);
    this.byId.set(entry.id, entry);
    return (entry.latest = this.send(entry, qos));
  }

  /** Subscribes again, which makes the broker send what it has retained. */
  rejoin(
    filter: string,
    qos: QoS | undefined,
    deliver: Deliver,
  ): Promise<void> {
    const entry = this.byFilter.get(filter);
    if (!entry) return Promise.resolve();
    if (!entry.next) {
      const done = entry.latest.catch(ignore).then(() => {
        const next = entry.next!;
        entry.next = undefined;
        if (this.byFilter.get(filter) !== entry) return undefined;
        return this.send(entry, next.qos, next.latecomers);
      });
      entry.next = {latecomers: [], done: (entry.latest = done)};
    }
    entry.next.qos = qos;
    entry.next.latecomers.push(deliver);
    return entry.next.done;
  }

  /**
   * A broker may go on with what it had queued (MQTT 5, 3.10.4). To wait for
   * that, it asks again until a round trip adds nothing to `arrivals`.
   */
  async remove(filter: string, arrivals = (): number => 0): Promise<void> {
    const entry = this.byFilter.get(filter);
    if (!entry) return;
    this.byFilter.delete(filter);
    try {
      if (entry.shared) return;
      let before: number;
      do {
        before = arrivals();
        await this.client.unsubscribeAsync(filter);
      } while (arrivals() !== before && !this.byFilter.has(filter));
    } finally {
      // Until now the broker may have sent a group's messages to it.
      this.byId.delete(entry.id);
    }
  }

  private async send(
    entry: Entry,
    asked: QoS | undefined,
    latecomers?: Deliver[],
  ): Promise<void> {
    const {client, awaited} = this;
    const {filter, id} = entry;
    const qos = this.limits.qos(asked);
    // Only as a map does MQTT.js send a filter that it has sent before.
    const map = {[filter]: {qos}, resubscribe: true} as ISubscriptionMap;
    const topics = filter === 'resubscribe' ? filter : map;
    const properties = {subscriptionIdentifier: id};
    const options = this.identified ? {qos, properties} : {qos};
    return new Promise((resolve, reject) => {
      let messageId = -1;
      client.subscribe(topics, options, (error, granted, suback) => {
        awaited.delete(messageId);
        const refused = (why: string): void => {
          const message = `The MQTT broker refused the filter ${show(filter)}: ${why}`;
          reject(pubSubError('REFUSED', message));
        };
        if (error) return suback ? refused(error.message) : reject(error);
        const given = granted?.[0]?.qos ?? qos;
        if (given < (asked ?? 0)) return refused(`it grants QoS ${given}`);
        resolve();
      });
      messageId = client.getLastMessageId();
      awaited.set(messageId, () => {
        entry.latecomers = latecomers;
        this.newest = {entry};
      });
    });
  }

  private route(message: IPublishPacket): void {
    const ids = message.properties?.subscriptionIdentifier;
    if (!this.deliverAny) {
      this.sole?.(packetOf(message));
    } else if (typeof ids === 'number') {
      this.hand(this.byId.get(ids), packetOf(message));
    } else if (ids) {
      const packet = packetOf(message);
      for (const id of ids as number[]) this.hand(this.byId.get(id), packet);
    } else if (!this.identified) {
      const {newest} = this;
      const packet = packetOf(message);
      if (message.retain && newest) {
        newest.filter ??= parseFilter(newest.entry.filter);
        if (newest.filter.matches(packet.topic)) {
          return this.hand(newest.entry, packet);
        }
      }
      this.deliverAny(packet);
    }
  }

  private hand(entry: Entry | undefined, packet: Packet): void {
    if (!entry || this.signal.aborted) return;
    if (!packet.retained || !entry.latecomers) entry.deliver(packet);
    else for (const deliver of entry.latecomers) deliver(packet);
  }
}
