import {sleep} from '@loopwire/core/async';
import {codeOf, show} from '@loopwire/core/internal';
import {timeIn} from '../../engines/stamp';
import type {EngineConnection, History, Packet} from '../../engines/types';
import {isTransient, pubSubError, PubSubErrorCodes} from '../../errors';
import {Fifo} from '../../fifo';
import type {BrokerConnection} from '../connections/broker-connection';
import {visibleIdOf} from '../publishing/held-messages';
import type {Delivery, Subscription} from './subscription';

// A replayed message may also arrive live, up to this many messages or this
// much later.
const MAX_REMEMBERED = 10_000;
const REMEMBER_MS = 60_000;
// The clock that made an outbox id may be this far ahead of the history's.
const CLOCK_SKEWS_MS = [60_000, 1000, 0];

/** Returns an engine's own history, whose reads survive a reconnection. */
export function historyOf(
  broker: BrokerConnection,
  subscription: Subscription,
): History {
  let history: History | undefined;
  return {
    get startedAt() {
      return history?.startedAt;
    },
    isUpTo: (a, b) => history?.isUpTo?.(a, b) ?? false,
    async *read(since) {
      let packets: AsyncIterator<Packet> | undefined;
      const next = (
        connection: EngineConnection,
      ): Promise<IteratorResult<Packet>> => {
        if (!packets || history !== connection.history) {
          history = connection.history!;
          packets = history.read(since)[Symbol.asyncIterator]();
        }
        return packets.next();
      };
      while (!subscription.ended) {
        try {
          const step = await broker.send('replay', next, false);
          if (step.done) return;
          since = step.value.id!;
          yield step.value;
        } catch (error) {
          if (!isTransient(error)) throw error;
          packets = undefined;
          // Give a broken connection time to be noticed before the next attempt.
          await sleep(50);
        }
      }
    },
  };
}

/**
 * Gives a subscription what it missed. Live messages are held back meanwhile,
 * and those that were replayed too are dropped.
 */
export class Replay {
  private readonly liveMessages = new Fifo<Delivery>();
  private readonly replayed = new Set<string>();
  private lastId?: string;

  /** Create this before the subscription has a source, to miss no message. */
  constructor(
    private readonly subscription: Subscription,
    private readonly history: History,
    private since: string | Date,
  ) {
    if (typeof since === 'string') this.remember((this.lastId = since));
    subscription.intercept = delivery =>
      subscription.enqueue(this.liveMessages, delivery);
  }

  /** Call it once live messages flow. Rejects if `since` cannot be served. */
  async begin(): Promise<void> {
    // An outbox id begins with a time. Translate it into the history's own id.
    if (typeof this.since === 'string' && timeIn(this.since) !== undefined) {
      this.since = await findInHistory(this.history, this.since);
      this.remember((this.lastId = this.since));
    }
    const {filters} = this.subscription;
    const wants = (topic: string): boolean =>
      filters.some(filter => filter.matches(topic));
    const packets = this.history
      .read(this.since, wants)
      [Symbol.asyncIterator]();
    const first = await packets.next();
    this.checkRestart();
    this.run(packets, first).catch(error => {
      if (!this.subscription.ended) this.subscription.fail(error);
    });
  }

  /** Warns, but does not fail, if `since` is before the history's last restart. */
  private checkRestart(): void {
    const {subscription, since} = this;
    const {startedAt = -Infinity} = this.history;
    if (!(since instanceof Date) || since.getTime() >= startedAt) return;
    const message = `The replay since ${since.toISOString()} may be incomplete: the engine's history begins at ${new Date(startedAt).toISOString()}`;
    if (subscription.options.onGap) subscription.notifyGap();
    else subscription.internals.report(pubSubError('MESSAGES_LOST', message));
  }

  private async run(
    packets: AsyncIterator<Packet>,
    step: IteratorResult<Packet>,
  ): Promise<void> {
    const {subscription} = this;
    for (; !step.done; step = await packets.next()) {
      await subscription.whenBufferHasRoom();
      if (subscription.ended) {
        await packets.return?.();
        return;
      }
      this.replay(step.value);
    }
    if (!subscription.ended) this.goLive();
  }

  private replay(packet: Packet): void {
    const {subscription} = this;
    this.lastId = packet.id;
    const filter = subscription.filters.find(it => it.matches(packet.topic));
    if (!filter) return;
    this.remember(packet.id!);
    subscription.buffer.push({packet, filter});
    subscription.wake();
  }

  private remember(id: string): void {
    const {replayed} = this;
    replayed.add(id);
    if (replayed.size <= MAX_REMEMBERED * 2) return;
    // Drop the held duplicates first, because their ids are about to be forgotten.
    for (const delivery of this.liveMessages.clear()) {
      if (this.isNew(delivery)) this.liveMessages.push(delivery);
    }
    const older = [...replayed].slice(0, MAX_REMEMBERED);
    for (const each of older) replayed.delete(each);
  }

  private goLive(): void {
    const {subscription} = this;
    const {buffer} = subscription;
    for (const delivery of this.liveMessages.clear()) {
      if (this.isNew(delivery)) buffer.push(delivery);
    }
    const until = performance.now() + REMEMBER_MS;
    subscription.intercept = delivery => {
      if (!this.isNew(delivery)) return;
      if (performance.now() > until) subscription.intercept = undefined;
      if (subscription.enqueue(buffer, delivery)) subscription.wake();
    };
    subscription.wake();
  }

  private isNew({packet}: Delivery): boolean {
    const {lastId, history} = this;
    if (this.replayed.has(packet.id!)) return false;
    return lastId === undefined || !history.isUpTo?.(packet.id!, lastId);
  }
}

/** Returns the history's own id for the first copy of an outbox message. */
async function findInHistory(history: History, id: string): Promise<string> {
  for (const skew of CLOCK_SKEWS_MS) {
    try {
      for await (const packet of history.read(new Date(timeIn(id)! - skew))) {
        if (visibleIdOf(packet) === id) return packet.id!;
      }
      break;
    } catch (error) {
      if (codeOf(error) !== PubSubErrorCodes.SINCE_EXPIRED) throw error;
    }
  }
  const message = `Cannot replay since ${show(id)}: it is unknown, or from before what is kept`;
  throw pubSubError('SINCE_EXPIRED', message);
}
