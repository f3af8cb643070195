import {messageOf, show} from '@loopwire/core/internal';
import type {Packet, Settle} from '../../engines/types';
import type {Filter} from '../../topics/filter';
import type {Context} from '../context';
import {Deferred, DONE} from '../../common/deferred';
import {pubSubError} from '../../errors';
import {Fifo} from '../../fifo';
import type {Link} from '../links/link';
import type {Source} from '../links/types';
import type {SubscribeSettings} from '../options';
import {payloadOf} from '../../payloads/packets';
import type {PayloadSchema} from '../../schemas/types';
import type {Message, Overflow} from '../types';
import {visibleHeadersOf, visibleIdOf} from './outbox-ids';

/** Why a message goes to no handler, and how often it has been tried. */
export interface Fault {
  error: Error;
  attempts: number;
}

export interface Delivery {
  packet: Packet;
  filter: Filter;
  /** Absent in a replay. */
  link: Link | undefined;
  /** Present in a group. */
  settle: Settle | undefined;
  fault?: Fault;
  /** Set once its payload has proved readable, so that a retry may help. */
  read?: boolean;
}

/** A subscriber's buffer, and its life from `ready` to the end. */
export abstract class Subscription {
  readonly buffer = new Fifo<Delivery>();
  readonly sources: Source[] = [];
  /** Resolves when it takes no more messages. Holds the error, if any. */
  readonly ending = new Deferred<{error?: unknown}>();
  /** Resolves when its work is done and the broker has been told. */
  readonly finished = new Deferred();
  /** Stands between the sources and the buffer during a replay. */
  gate?: (delivery: Delivery) => void;
  onEnd?: () => void;
  ended = false;

  protected readonly schema?: PayloadSchema;
  private readonly maxBuffer: number;
  private stopping?: Promise<void>;
  private emptied?: Deferred;
  private freed?: Deferred;
  private gapPending = false;
  private reportedAt = -Infinity;

  constructor(
    protected readonly context: Context,
    readonly filters: Filter[],
    readonly options: SubscribeSettings,
    private readonly overflow: Overflow,
  ) {
    this.maxBuffer = options.maxBuffer ?? context.settings.maxBuffer;
    this.schema = options.schema && context.schemas.compile(options.schema);
  }

  /** The buffer has something new. */
  abstract wake(): void;
  /** Tells the subscriber of an error that has ended the subscription. */
  abstract fail(error: unknown): void;
  /** The service is closing. Resolves when the brokers send no more. */
  abstract drain(): Promise<void>;
  /** Resolves when no handler runs or is about to. */
  abstract whenIdle(): Promise<void> | undefined;

  /** Whether a message that came now would be handled without waiting. */
  protected abstract get free(): boolean;

  offer(delivery: Delivery): void {
    if (this.gate) this.gate(delivery);
    else if (this.admit(this.buffer, delivery)) this.wake();
  }

  /** Queues it, or applies the overflow policy. `prefetch` bounds a group. */
  admit(queue: Fifo<Delivery>, delivery: Delivery): boolean {
    if (queue.length < this.maxBuffer || delivery.settle) {
      queue.push(delivery);
      return true;
    }
    this.context.counters.dropped++;
    if (this.overflow === 'drop-oldest') {
      queue.shift();
      queue.push(delivery);
    }
    this.tellOfOverflow();
    this.missed();
    return false;
  }

  /** Calls `onGap`, once for all that was missed in this turn. */
  missed(): void {
    const {onGap} = this.options;
    if (!onGap || this.gapPending) return;
    this.gapPending = true;
    DONE.then(() => {
      this.gapPending = false;
      return this.ended || onGap();
    }).catch(this.context.report);
  }

  /** Resolves when a replay may add to the buffer. */
  whenRoom(): Promise<void> | undefined {
    const room = this.buffer.length < Math.min(this.maxBuffer, 256);
    return room ? undefined : (this.emptied ??= new Deferred()).promise;
  }

  async whenFree(): Promise<void> {
    while (!this.ended && !this.free) {
      await (this.freed ??= new Deferred()).promise;
    }
  }

  /** Drops the group deliveries that `which` picks, or all, and gives them. */
  removeUnsettled(which?: (delivery: Delivery) => boolean): Delivery[] {
    const removed: Delivery[] = [];
    for (const each of this.buffer.clear()) {
      if (each.settle && (!which || which(each))) removed.push(each);
      else this.buffer.push(each);
    }
    this.mayBeFree();
    return removed;
  }

  /** Takes no more messages. Resolves once the broker has been told. */
  end(outcome: {error?: unknown} = {}): Promise<void> {
    if (this.stopping) return this.stopping;
    this.ended = true;
    this.onEnd?.();
    this.ending.resolve(outcome);
    this.emptied?.resolve();
    this.mayBeFree();
    this.stopping = this.stopSources();
    void this.stopping.then(() => this.finish());
    return this.stopping;
  }

  /** The time to drain is up. */
  async abandon(): Promise<void> {
    const unhandled = this.buffer.toArray().filter(each => !each.settle);
    if (!this.ended) this.context.counters.dropped += unhandled.length;
    await this.end();
  }

  /** Gives back what was in hand when the sources stopped. */
  protected release(): void {
    for (const {settle} of this.removeUnsettled().reverse()) settle!(false);
  }

  protected mayBeFree(): void {
    this.freed?.resolve();
    this.freed = undefined;
  }

  protected take(): Delivery | undefined {
    const delivery = this.buffer.shift();
    if (this.emptied && this.buffer.length === 0) {
      this.emptied.resolve();
      this.emptied = undefined;
    }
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
    this.release();
  }

  private async finish(): Promise<void> {
    await this.whenIdle();
    this.release();
    await Promise.all(this.sources.map(async source => source.close?.()));
    this.finished.resolve();
  }

  private tellOfOverflow(): void {
    const {overflow, maxBuffer, filters} = this;
    // An error for each message would make a slow subscriber slower.
    const now = performance.now();
    if (now - this.reportedAt < 1000) return;
    this.reportedAt = now;
    const effect = overflow === 'error' ? 'has ended' : 'is losing messages';
    const error = pubSubError(
      'OVERFLOW',
      `A subscriber to ${show(filters[0].text)} is ${maxBuffer} messages ("maxBuffer") behind, and ${effect}`,
    );
    if (overflow === 'error') this.fail(error);
    else this.context.report(error, {filter: filters[0].text});
  }
}
