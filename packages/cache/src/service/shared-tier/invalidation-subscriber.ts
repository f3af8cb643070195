import {Deferred, repeat, withTimeout} from '@loopwire/core/async';
import {randomId} from '../../platform';
import type {ChannelPosition} from '../../stores/version-store';
import type {Invalidation} from '../invalidation';
import type {CircuitBreaker} from './circuit-breaker';
import {THE_STORE} from '../../stores/timeouts';

const HEARTBEAT_MS = 50;
/** Memory stays in use for this long once a message is known to be late. */
const GRACE_MS = 25;
const FORMAT = 1;
const NOWHERE: ChannelPosition = {log: '', index: 0};

/**
 * Applies other instances' invalidations to memory, and says until when memory
 * can be trusted. The channel's messages are numbered, and a heartbeat asks the
 * server for the latest number. So a lost message or a dead connection is never
 * mistaken for a time without invalidations.
 */
export class InvalidationSubscriber {
  /** Marks this instance's own messages and locks. */
  readonly instanceId = randomId();
  trustedUntil = 0;
  /** The last message that has been applied to memory. */
  position = NOWHERE;
  private isStarted = false;
  private heartbeat?: Promise<void>;
  /** The message that the heartbeat knows of, and that has not arrived. */
  private overdue?: ChannelPosition & {arrived: Deferred};

  constructor(
    private readonly fetchPosition: () => Promise<ChannelPosition>,
    private readonly apply: (what: Invalidation) => void,
    private readonly breaker: CircuitBreaker,
    private readonly timeout: number,
  ) {}

  messageFor(what: Invalidation): string {
    return JSON.stringify({v: FORMAT, from: this.instanceId, ...what});
  }

  /** Finds the position to follow from, on a new connection. */
  async prepare(): Promise<void> {
    const latest = await this.fetchPosition();
    if (!this.hasReached(latest)) this.position = latest;
  }

  /** Starts the heartbeat, which ends with the current connection. */
  start(): void {
    const {signal} = this.breaker;
    this.isStarted = true;
    this.trustedUntil = Date.now() + HEARTBEAT_MS + this.timeout;
    repeat(HEARTBEAT_MS, () => this.confirm(), {signal, unref: true});
  }

  stop(): void {
    this.isStarted = false;
    this.trustedUntil = 0;
    this.position = NOWHERE;
    this.overdue?.arrived.resolve();
    this.overdue = this.heartbeat = undefined;
  }

  receive(position: ChannelPosition, message: string): void {
    if (this.hasReached(position)) return;
    const {log, index} = this.position;
    const isNext = position.log === log && position.index === index + 1;
    this.position = position;
    if (!this.isStarted) return;
    if (isNext) this.applyMessage(message);
    else this.apply({all: true});
    const {overdue} = this;
    if (overdue && (overdue.log !== position.log || this.hasReached(overdue))) {
      overdue.arrived.resolve();
    }
  }

  /** Resolves when memory can be trusted again, or the connection is given up. */
  confirm(): Promise<void> {
    const {signal} = this.breaker;
    return (this.heartbeat ??= this.renewTrust(signal)
      .catch(error => this.breaker.trip(signal, error))
      .then(() => {
        if (signal === this.breaker.signal) this.heartbeat = undefined;
      }));
  }

  private async renewTrust(signal: AbortSignal | undefined): Promise<void> {
    const askedAt = Date.now();
    const latest = await this.fetchPosition();
    if (signal !== this.breaker.signal) return;
    if (latest.log !== this.position.log) {
      this.position = latest;
      this.apply({all: true});
    } else if (!this.hasReached(latest)) {
      this.trustedUntil = Math.min(this.trustedUntil, Date.now() + GRACE_MS);
      this.overdue = {...latest, arrived: new Deferred()};
      await withTimeout(this.overdue.arrived.promise, this.timeout, THE_STORE);
      if (signal !== this.breaker.signal) return;
    }
    this.trustedUntil = askedAt + HEARTBEAT_MS + this.timeout;
  }

  private hasReached({log, index}: ChannelPosition): boolean {
    return log === this.position.log && index <= this.position.index;
  }

  /** A message that cannot be read may have invalidated anything, so all goes. */
  private applyMessage(message: string): void {
    try {
      const {v, from, ...what} = JSON.parse(message);
      if (from !== this.instanceId)
        this.apply(v === FORMAT ? what : {all: true});
    } catch {
      this.apply({all: true});
    }
  }
}
