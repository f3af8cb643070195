import type {History, Packet} from '../../engines/types';
import {pubSubError} from '../../errors';
import {Fifo} from '../../fifo';
import {isTransient} from '../links/calls';
import type {Link} from '../links/link';
import {isOutboxId, placeOf} from './outbox-ids';
import type {Delivery, Subscription} from './subscription';

// How far, and how long, a live copy may trail its replayed twin.
const MAX_REMEMBERED = 10_000;
const REMEMBER_MS = 60_000;

/** An engine's own history, read on whichever connection is up. */
export function historyOf(link: Link, wanted: () => boolean): History {
  let history: History | undefined;
  return {
    get startedAt() {
      return history?.startedAt;
    },
    isUpTo: (a, b) => history?.isUpTo?.(a, b) ?? false,
    async *read(since) {
      let packets: AsyncIterator<Packet> | undefined;
      while (wanted()) {
        try {
          const step = await link.call('replay', connection => {
            if (!packets || history !== connection.history) {
              history = connection.history!;
              packets = history.read(since)[Symbol.asyncIterator]();
            }
            return packets.next();
          });
          if (step.done) return;
          since = step.value.id!;
          yield step.value;
        } catch (error) {
          if (!isTransient(error)) throw error;
          packets = undefined;
          // Lets a link that is breaking say so before the next attempt.
          await new Promise(resolve => setTimeout(resolve, 50));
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
  private readonly held = new Fifo<Delivery>();
  private readonly replayed = new Set<string>();
  private lastId?: string;

  /** Make it before the subscription has a source. */
  constructor(
    private readonly subscription: Subscription,
    private readonly history: History,
    private since: string | Date,
    private readonly report: (error: unknown) => void,
  ) {
    if (typeof since === 'string') this.remember((this.lastId = since));
    subscription.gate = delivery => subscription.admit(this.held, delivery);
  }

  /** Call it once live messages flow. Rejects if `since` cannot be served. */
  async begin(): Promise<void> {
    if (isOutboxId(this.since)) {
      this.since = await placeOf(this.history, this.since);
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

  /** Nobody knows whether there were messages before, so it is no refusal. */
  private checkRestart(): void {
    const {subscription, since} = this;
    const {startedAt = -Infinity} = this.history;
    if (!(since instanceof Date) || since.getTime() >= startedAt) return;
    const message = `The replay since ${since.toISOString()} may be incomplete: the engine's history begins at ${new Date(startedAt).toISOString()}`;
    if (subscription.options.onGap) subscription.missed();
    else this.report(pubSubError('MESSAGES_LOST', message));
  }

  private async run(
    packets: AsyncIterator<Packet>,
    step: IteratorResult<Packet>,
  ): Promise<void> {
    const {subscription} = this;
    for (; !step.done; step = await packets.next()) {
      await subscription.whenRoom();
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
    const delivery = {packet, filter, link: undefined, settle: undefined};
    subscription.buffer.push(delivery);
    subscription.wake();
  }

  private remember(id: string): void {
    const {replayed} = this;
    replayed.add(id);
    if (replayed.size <= MAX_REMEMBERED * 2) return;
    // Held twins go now, as their ids are about to be forgotten.
    for (const delivery of this.held.clear()) {
      if (this.isNew(delivery)) this.held.push(delivery);
    }
    const older = [...replayed].slice(0, MAX_REMEMBERED);
    for (const each of older) replayed.delete(each);
  }

  private goLive(): void {
    const {subscription} = this;
    const {buffer} = subscription;
    for (const delivery of this.held.clear()) {
      if (this.isNew(delivery)) buffer.push(delivery);
    }
    const until = performance.now() + REMEMBER_MS;
    subscription.gate = delivery => {
      if (!this.isNew(delivery)) return;
      if (performance.now() > until) subscription.gate = undefined;
      if (subscription.admit(buffer, delivery)) subscription.wake();
    };
    subscription.wake();
  }

  private isNew({packet}: Delivery): boolean {
    const {lastId, history} = this;
    if (this.replayed.has(packet.id!)) return false;
    return lastId === undefined || !history.isUpTo?.(packet.id!, lastId);
  }
}
