import {Condition, Deferred} from '@loopwire/core/async';
import {messageOf, show} from '@loopwire/core/internal';
import type {GroupSpec, Packet, Settle} from '../../engines/types';
import {pubSubError} from '../../errors';
import {Fifo} from '../../fifo';
import {payloadOf} from '../../payloads/packets';
import type {PayloadSchema} from '../../schemas/payload-schema';
import type {Filter} from '../../topics/filter';
import type {BrokerConnection} from '../connections/broker-connection';
import type {MessageSource} from '../connections/broker-subscription';
import type {ServiceInternals} from '../internals';
import type {SubscribeSettings} from '../options';
import {visibleHeadersOf, visibleIdOf} from '../publishing/held-messages';
import type {Publisher} from '../publishing/publisher';
import type {Message, Overflow} from '../types';
import {orderLevelsOf} from './order-by';

/** A replay pauses when this many messages wait for the subscriber. */
const REPLAY_AHEAD = 256;

/** Wraps what ended a subscription, because anything can be thrown. */
export type Failure = {error: unknown};

/** The group member that a delivery came through. */
export interface Membership {
  readonly spec: GroupSpec;
  /** Adds to the number of its messages that wait for a retry without a handler. */
  countRetrying(change: 1 | -1): void;
}

/** One message on its way to one subscriber. */
export interface Delivery {
  packet: Packet;
  filter: Filter;
  /** Is absent for a replayed message. */
  broker?: BrokerConnection;
  /** Acknowledges or returns a group's message, and is absent otherwise. */
  settle?: Settle;
  /** Is present with `settle`. */
  member?: Membership;
  /** In an ordered group: gives false once another member may have the message. */
  isHeld?: () => boolean;
  /** Says why it must not reach the handler, and how often it was tried. */
  fault?: {error: Error; attempts: number};
  /** Is set once the payload has been decoded. Only then can a retry help. */
  wasDecoded?: boolean;
}

/** Buffers one subscriber's messages, for a handler or an iterator. */
export abstract class Subscription {
  readonly buffer = new Fifo<Delivery>();
  readonly sources: MessageSource[] = [];
  /** Resolves, with any failure, when the subscription takes no more messages. */
  readonly ending = new Deferred<Failure | undefined>();
  /** Resolves when its work is done and the broker has been told. */
  readonly finished = new Deferred();
  /** Takes live messages in place of the buffer, during a replay. */
  intercept?: (delivery: Delivery) => void;
  onEnd?: () => void;
  ended = false;

  readonly internals: ServiceInternals;
  /** The indexes of the topic levels that `orderBy` names. */
  readonly orderLevels?: number[];
  protected readonly schema?: PayloadSchema;
  private readonly maxBuffer: number;
  private stopping?: Promise<void>;
  // Most subscriptions never wait for these, so they are created on demand.
  private emptied?: Condition;
  protected freed?: Condition;
  private gapPending = false;
  private overflowReportedAt = -Infinity;

  constructor(
    readonly publisher: Publisher,
    readonly filters: Filter[],
    readonly options: SubscribeSettings,
    private readonly overflow: Overflow,
  ) {
    const internals = (this.internals = publisher.internals);
    this.maxBuffer = options.maxBuffer ?? internals.settings.maxBuffer;
    this.schema = options.schema && internals.compileSchema(options.schema);
    if (options.orderBy)
      this.orderLevels = orderLevelsOf(options.orderBy, filters);
  }

  /** Is called when the buffer has a new message. */
  abstract wake(): void;
  /** Prepares for `close()`, and resolves when the brokers send no more. */
  abstract drain(): Promise<void>;
  /** Resolves when no handler runs or is about to. */
  whenIdle?(): Promise<unknown> | undefined;

  /** Whether a message that came now would be handled without waiting. */
  protected abstract get isFree(): boolean;

  receive(
    packet: Packet,
    filter: Filter,
    broker: BrokerConnection,
    fromGroup?: Pick<Delivery, 'settle' | 'member' | 'isHeld' | 'fault'>,
  ): void {
    const delivery: Delivery = {
      packet,
      filter,
      broker,
      settle: fromGroup?.settle,
      member: fromGroup?.member,
      isHeld: fromGroup?.isHeld,
      fault: fromGroup?.fault,
      wasDecoded: false,
    };
    if (this.intercept) this.intercept(delivery);
    else if (this.enqueue(this.buffer, delivery)) this.wake();
  }

  /** Buffers a message, or applies `overflow`. A group is bounded by `prefetch`. */
  enqueue(target: Fifo<Delivery>, delivery: Delivery): boolean {
    if (target.length < this.maxBuffer || delivery.settle) {
      target.push(delivery);
      return true;
    }
    this.internals.counters.dropped++;
    if (this.overflow === 'drop-oldest') {
      target.shift();
      target.push(delivery);
    }
    this.reportOverflow();
    this.notifyGap();
    return false;
  }

  /** Calls `onGap`, once for all that was missed in this tick. */
  notifyGap(): void {
    const {onGap} = this.options;
    if (!onGap || this.gapPending) return;
    this.gapPending = true;
    Promise.resolve()
      .then(() => {
        this.gapPending = false;
        return this.ended || onGap();
      })
      .catch(this.internals.report);
  }

  /** Resolves when a replay may add to the buffer. */
  whenBufferHasRoom(): Promise<unknown> | undefined {
    const room = this.buffer.length < Math.min(this.maxBuffer, REPLAY_AHEAD);
    return room ? undefined : (this.emptied ??= new Condition()).wait();
  }

  async whenFree(): Promise<void> {
    while (!this.ended && !this.isFree) {
      await (this.freed ??= new Condition()).wait();
    }
  }

  /** Removes and returns the group's messages that `which` picks, or all. */
  removeUnsettled(which?: (delivery: Delivery) => boolean): Delivery[] {
    const removed: Delivery[] = [];
    for (const each of this.buffer.clear()) {
      if (each.settle && (!which || which(each))) removed.push(each);
      else this.buffer.push(each);
    }
    this.freed?.notify();
    return removed;
  }

  /** Takes no more messages. Resolves once the broker has been told. */
  end(failure?: Failure): Promise<void> {
    if (this.stopping) return this.stopping;
    this.ended = true;
    this.onEnd?.();
    this.ending.resolve(failure);
    this.emptied?.notify();
    this.freed?.notify();
    this.stopping = this.stopSources();
    void this.stopping.then(() => this.finish());
    return this.stopping;
  }

  fail(error: unknown): void {
    void this.end({error});
  }

  /** Ends the subscription when `drainTimeout` has passed. */
  async abandon(): Promise<void> {
    const unhandled = this.buffer.toArray().filter(each => !each.settle);
    if (!this.ended) this.internals.counters.dropped += unhandled.length;
    await this.end();
  }

  /** Emits `failure` with what identifies the message. */
  report(error: unknown, {packet}: Delivery, attempts?: number): void {
    const {topic} = packet;
    const {group} = this.options;
    const detail = {topic, id: visibleIdOf(packet), group};
    this.internals.report(error, attempts ? {...detail, attempts} : detail);
  }

  /** Returns the unhandled messages to their group. */
  protected returnUnhandled(): void {
    for (const {settle} of this.removeUnsettled().reverse()) settle!(false);
  }

  protected take(): Delivery | undefined {
    let delivery = this.buffer.shift();
    while (delivery?.isHeld && !delivery.isHeld()) {
      delivery.settle!(false);
      delivery = this.buffer.shift();
    }
    if (this.buffer.length === 0) this.emptied?.notify();
    return delivery;
  }

  /** Throws if the payload cannot be read, or does not fit the schema. */
  protected payloadOf(delivery: Delivery): unknown {
    const payload = this.decode(delivery);
    return this.schema
      ? this.schema.read(payload, delivery.packet.topic)
      : payload;
  }

  private decode({packet, fault}: Delivery): unknown {
    if (fault) throw fault.error;
    if (this.options.raw) return Buffer.from(packet.body);
    try {
      return payloadOf(packet);
    } catch (error) {
      const message = `A message on ${show(packet.topic)} cannot be read: ${messageOf(error)}`;
      throw pubSubError('MALFORMED_MESSAGE', message);
    }
  }

  protected messageOf(delivery: Delivery): Message {
    const {packet, filter} = delivery;
    return {
      id: visibleIdOf(packet),
      topic: packet.topic,
      params: filter.params(packet.topic),
      headers: packet.headers ? visibleHeadersOf(packet) : {},
      time: new Date(packet.time!),
      payload: this.payloadOf(delivery),
    };
  }

  private async stopSources(): Promise<void> {
    await Promise.all(this.sources.map(source => source.stop()));
    this.returnUnhandled();
  }

  private async finish(): Promise<void> {
    await this.whenIdle?.();
    this.returnUnhandled();
    await Promise.all(this.sources.map(async source => source.close?.()));
    this.finished.resolve();
  }

  private reportOverflow(): void {
    const {overflow, maxBuffer, filters} = this;
    // An error for each message would make a slow subscriber slower.
    const now = performance.now();
    if (now - this.overflowReportedAt < 1000) return;
    this.overflowReportedAt = now;
    const effect = overflow === 'error' ? 'has ended' : 'is losing messages';
    const error = pubSubError(
      'OVERFLOW',
      `A subscriber to ${show(filters[0].text)} is ${maxBuffer} messages ("maxBuffer") behind, and ${effect}`,
    );
    if (overflow === 'error') this.fail(error);
    else this.internals.report(error, {filter: filters[0].text});
  }
}
