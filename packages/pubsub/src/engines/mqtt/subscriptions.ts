import {show} from '@loopwire/core/internal';
import type {
  IClientSubscribeOptions,
  IPublishPacket,
  ISubscriptionMap,
  MqttClient,
} from 'mqtt';
import {randomInt} from 'node:crypto';
import {ignore, PartialOutageError, pubSubError} from '../../errors';
import {Filter, parseFilter} from '../../topics/filter';
import type {Packet, QoS} from '../types';
import {isRefusal, Limits} from './limits';
import {packetOf} from './packets';
import {subscriptionsOf} from './private-members';

type Deliver = (packet: Packet) => void;

const MAX_IDENTIFIER = 268_435_455;

interface Subscription {
  filter: string;
  id: number;
  deliver: Deliver;
  /** How a borrowed client's owner had subscribed to the filter, if at all. */
  original?: IClientSubscribeOptions;
  /** The subscribers who caused the last SUBSCRIBE, and get its retained messages. */
  latecomers?: Deliver[];
  /** The next SUBSCRIBE. All who join before it is sent share it. */
  next?: {latecomers: Deliver[]; qos?: QoS; done: Promise<void>};
  lastSubscribe: Promise<void>;
}

/**
 * MQTT.js skips a filter that it has sent before, unless the map has the key
 * `resubscribe`, which is part of its public type `ISubscriptionMap`.
 */
function forceSubscribe(
  filter: string,
  options: IClientSubscribeOptions,
): ISubscriptionMap | string {
  if (filter === 'resubscribe') return filter;
  return {[filter]: options, resubscribe: true} as ISubscriptionMap;
}

/** Keeps our subscriptions on one client, and routes each message to its own. */
export class Subscriptions {
  private readonly byFilter = new Map<string, Subscription>();
  private readonly byId = new Map<number, Subscription>();
  /** What to do at each awaited SUBACK, by packet identifier. */
  private readonly awaited = new Map<number, () => void>();
  private onlyReceiver?: Deliver;
  private isBorrowed = false;
  // Start at random, as a borrowed client's owner may use identifiers too.
  private lastId = randomInt(MAX_IDENTIFIER);
  /** Without identifiers, retained messages belong to the latest SUBACK. */
  private newest?: {sub: Subscription; filter?: Filter};

  constructor(
    private readonly client: MqttClient,
    private readonly signal: AbortSignal,
    private readonly limits: Limits,
    /**
     * Takes a message that cannot be traced to one subscription. Without it, all
     * subscriptions have one receiver, and so need no identifiers.
     */
    private readonly deliverAny?: Deliver,
  ) {
    const onMessage = (_t: string, _b: Buffer, message: IPublishPacket): void =>
      this.route(message);
    // Watch for the SUBACK, as `subscribe` may call back after the retained messages.
    const onPacket = (packet: {cmd: string; messageId?: number}): void => {
      if (packet.cmd === 'suback') this.awaited.get(packet.messageId!)?.();
    };
    client.on('message', onMessage).on('packetreceive', onPacket);
    signal.addEventListener('abort', () => {
      client.off('message', onMessage).off('packetreceive', onPacket);
    });
  }

  private get usesIdentifiers(): boolean {
    return this.limits.identifiers && this.deliverAny !== undefined;
  }

  /** For a borrowed client: leaves its owner's subscriptions as they were. */
  shareWithOwner(): void {
    this.isBorrowed = true;
    // Read them once here, so that an unexpected MQTT.js stops the start.
    subscriptionsOf(this.client);
    this.signal.addEventListener(
      'abort',
      () => void this.removeAll().catch(ignore),
    );
  }

  async add(
    filter: string,
    qos: QoS | undefined,
    deliver: Deliver,
  ): Promise<void> {
    this.limits.checkFilter(filter);
    this.onlyReceiver = deliver;
    do this.lastId = (this.lastId % MAX_IDENTIFIER) + 1;
    while (this.byId.has(this.lastId));
    const earlier = this.byFilter.get(filter);
    const original = earlier ? earlier.original : this.recordOf(filter);
    const sub = {filter, id: this.lastId, deliver, original} as Subscription;
    if (earlier) this.byId.delete(earlier.id);
    this.byFilter.set(filter, sub);
    this.byId.set(sub.id, sub);
    return (sub.lastSubscribe = this.send(sub, qos));
  }

  /** Subscribes again, which makes the broker send what it has retained. */
  rejoin(
    filter: string,
    qos: QoS | undefined,
    deliver: Deliver,
  ): Promise<void> {
    const sub = this.byFilter.get(filter);
    if (!sub) return Promise.resolve();
    if (!sub.next) {
      const done = sub.lastSubscribe.catch(ignore).then(() => {
        const next = sub.next!;
        sub.next = undefined;
        if (this.byFilter.get(filter) !== sub) return undefined;
        return this.send(sub, next.qos, next.latecomers);
      });
      sub.next = {latecomers: [], done: (sub.lastSubscribe = done)};
    }
    sub.next.qos = qos;
    sub.next.latecomers.push(deliver);
    return sub.next.done;
  }

  /**
   * A broker may still send what it had queued (MQTT 5, 3.10.4). To wait for
   * that, this unsubscribes again until a round trip adds nothing to `arrivals`.
   */
  async remove(filter: string, arrivals = (): number => 0): Promise<void> {
    const sub = this.byFilter.get(filter);
    if (!sub) return;
    this.byFilter.delete(filter);
    try {
      if (sub.original) return this.restore(filter, sub.original);
      let before: number;
      do {
        before = arrivals();
        await this.client.unsubscribeAsync(filter);
      } while (arrivals() !== before && !this.byFilter.has(filter));
    } finally {
      // Keep the identifier until here, as a group's last messages carry it.
      this.byId.delete(sub.id);
    }
  }

  async removeAll(): Promise<void> {
    await Promise.all([...this.byFilter.keys()].map(it => this.remove(it)));
  }

  private recordOf(filter: string): IClientSubscribeOptions | undefined {
    const records = this.isBorrowed ? subscriptionsOf(this.client) : {};
    return Object.hasOwn(records, filter) ? records[filter] : undefined;
  }

  /** Our SUBSCRIBE replaced the owner's, at the broker and in MQTT.js's records. */
  private restore(filter: string, original: IClientSubscribeOptions): void {
    const ours = this.recordOf(filter);
    if (!ours || (!this.limits.v5 && ours.qos === original.qos)) return;
    // Retain Handling 2 keeps the broker from sending retained messages again.
    const topics = forceSubscribe(filter, {...original, rh: 2});
    this.client.subscribe(topics, original, ignore);
    subscriptionsOf(this.client)[filter] = original;
  }

  private async send(
    sub: Subscription,
    asked: QoS | undefined,
    latecomers?: Deliver[],
  ): Promise<void> {
    const {client, awaited} = this;
    const {filter, id, original} = sub;
    // A client has one subscription for a filter, so never lower its owner's QoS.
    const qos = Math.max(this.limits.qos(asked), original?.qos ?? 0) as QoS;
    const topics = forceSubscribe(filter, {qos});
    const properties = {subscriptionIdentifier: id};
    const options = this.usesIdentifiers ? {qos, properties} : {qos};
    return new Promise((resolve, reject) => {
      let messageId = -1;
      client.subscribe(topics, options, (error, granted, suback) => {
        awaited.delete(messageId);
        const refused = (why: string): void => {
          const message = `The MQTT broker refused the filter ${show(filter)}: ${why}`;
          reject(pubSubError('REFUSED', message));
        };
        if (error) {
          if (!suback) return reject(error);
          // MQTT 3.1.1 has one code for all failures, which brokers use to deny access.
          if (!this.limits.v5 || isRefusal(suback.granted[0])) {
            return refused(error.message);
          }
          const message = `The MQTT broker cannot take the filter ${show(filter)} now: ${error.message}`;
          return reject(new PartialOutageError(message));
        }
        const given = granted?.[0]?.qos ?? qos;
        if (given < (asked ?? 0)) return refused(`it grants QoS ${given}`);
        resolve();
      });
      messageId = client.getLastMessageId();
      awaited.set(messageId, () => {
        sub.latecomers = latecomers;
        this.newest = {sub};
      });
    });
  }

  private route(message: IPublishPacket): void {
    const ids = message.properties?.subscriptionIdentifier;
    if (!this.deliverAny) {
      this.onlyReceiver?.(packetOf(message));
    } else if (typeof ids === 'number') {
      this.deliverTo(this.byId.get(ids), packetOf(message));
    } else if (ids) {
      const packet = packetOf(message);
      for (const id of ids as number[])
        this.deliverTo(this.byId.get(id), packet);
    } else if (!this.usesIdentifiers) {
      const {newest} = this;
      const packet = packetOf(message);
      if (message.retain && newest) {
        newest.filter ??= parseFilter(newest.sub.filter);
        if (newest.filter.matches(packet.topic)) {
          return this.deliverTo(newest.sub, packet);
        }
      }
      this.deliverAny(packet);
    }
  }

  private deliverTo(sub: Subscription | undefined, packet: Packet): void {
    if (!sub || this.signal.aborted) return;
    if (!packet.retained || !sub.latecomers) sub.deliver(packet);
    else for (const deliver of sub.latecomers) deliver(packet);
  }
}
