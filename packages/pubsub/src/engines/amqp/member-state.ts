import type {Message} from 'amqplib';
import type {GroupSpec} from '../types';
import {fingerprintOf} from './packets';

const SMALL_PREFETCH = 16;
/** An ordered member holds this many, to see past the messages of a key that waits. */
const ORDERED_PREFETCH = 1000;

export type MemberStates = WeakMap<GroupSpec, MemberState>;

/** What a group member keeps from one channel to the next. */
export class MemberState {
  prefetch: number;
  /** A quorum queue with a single active consumer refuses `basic.get`. */
  mayPull = true;
  /** Messages handled too late to acknowledge, `prefetch` + `concurrency` at most. */
  private readonly unacknowledged = new Set<string>();
  /** A ring buffer of the last `concurrency` messages that were acknowledged. */
  private readonly acknowledged: Message[] = [];
  private next = 0;

  constructor(readonly spec: GroupSpec) {
    const {prefetch, orderBy, readAhead, maxDeliveries} = spec;
    const looksAhead = orderBy && readAhead && maxDeliveries !== 1;
    this.prefetch = looksAhead
      ? Math.max(prefetch, ORDERED_PREFETCH)
      : prefetch;
  }

  /** Keeping a returned message's place is costly, so it must matter or be rare. */
  get returnsInPlace(): boolean {
    return this.concurrency === 1 || this.prefetch <= SMALL_PREFETCH;
  }

  /** The broker has closed the channel, as a message was held for too long. */
  onAckTimeout(): void {
    // A message that never waits for a handler does not run out of time.
    const least = Math.min(this.prefetch, this.concurrency);
    // An ordered member needs some more, or one failing key would hold all others.
    this.prefetch = this.spec.orderBy
      ? Math.max(this.prefetch >> 1, least)
      : least;
    // The last acknowledgements may have come too late. Skip a message without an
    // id: if its own did arrive, we would drop another with the same body.
    for (const message of this.acknowledged.splice(0)) {
      if (message.properties.messageId) this.rememberHandled(message);
    }
    this.next = 0;
  }

  rememberAcknowledged(message: Message): void {
    this.acknowledged[this.next] = message;
    this.next = (this.next + 1) % this.concurrency;
  }

  rememberHandled(message: Message): void {
    const {unacknowledged, spec} = this;
    unacknowledged.add(fingerprintOf(message));
    if (unacknowledged.size <= spec.prefetch + this.concurrency) return;
    const [oldest] = unacknowledged;
    unacknowledged.delete(oldest);
  }

  /** Whether this is a redelivery of a handled message, which is then forgotten. */
  wasHandled(message: Message): boolean {
    const {unacknowledged} = this;
    return (
      unacknowledged.size > 0 &&
      message.fields.redelivered &&
      unacknowledged.delete(fingerprintOf(message))
    );
  }

  private get concurrency(): number {
    return this.spec.concurrency ?? 1;
  }
}
