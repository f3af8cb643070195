import {Deferred} from '@loopwire/core/async';
import {codeOf, show} from '@loopwire/core/internal';
import type {Channel, Message, Replies} from 'amqplib';
import {ignore} from '../../errors';
import {Fifo} from '../../fifo';
import type {Consumer, ServiceListener} from '../types';
import {Acknowledger} from './acknowledger';
import {
  DeliveryCounter,
  Disposal,
  isFresh,
  isOnlyFlagged,
} from './delivery-counter';
import type {MemberState} from './member-state';
import {packetOf} from './packets';
import {isAckTimeout, RESOURCE_LOCKED} from './refusals';

interface Delivery {
  message: Message;
  /** Absent where it was not looked up. */
  unanswered?: number;
}

/**
 * A member of a group, on a channel of its own. It lets the broker push
 * messages until it meets a suspect. Then it pulls them, one at a time, until
 * it meets one that is none.
 */
export class QueueConsumer implements Consumer {
  /** What was pushed while an earlier message was being looked into. */
  private readonly arrived = new Fifo<Message>();
  private readonly answers: Acknowledger;
  private examination?: Promise<void>;
  /** Open while what was pushed may include suspects that are not shed yet. */
  private sorting?: Deferred;
  /** The one pushed suspect that is kept, until its turn or another's. */
  private kept?: Delivery;
  private subscription?: Promise<Replies.Consume>;
  /** What has to reach the broker before the channel closes. */
  private bookkeeping = Promise.resolve();
  /** Suspects in a row of which a classic queue only said "redelivered". */
  private flagged = 0;
  private started = false;
  private stopped = false;
  private open = true;

  constructor(
    private readonly queue: string,
    private readonly channel: Channel,
    private readonly state: MemberState,
    private readonly counter: DeliveryCounter,
    private readonly listener: ServiceListener,
    /** The connection's consumers, which end with the same process. */
    private readonly neighbours: ReadonlySet<QueueConsumer>,
  ) {
    this.answers = new Acknowledger(channel);
    channel.on('close', () => (this.open = false));
    channel.on('error', error => {
      if (isAckTimeout(error)) state.timedOut();
      if (codeOf(error) === RESOURCE_LOCKED) state.mayGet = false;
      if (this.started) listener.lost(error);
    });
  }

  async start(found: Replies.AssertQueue): Promise<void> {
    await this.channel.prefetch(this.state.prefetch);
    // A backlog that nobody is working on may be what a crash left behind.
    const abandoned = found.messageCount > 0 && found.consumerCount === 0;
    if (abandoned && this.state.mayGet) this.examine(this.pullSuspects());
    else await this.subscribe();
    this.started = true;
  }

  async stop(): Promise<void> {
    this.stopped = true;
    await this.cancel();
  }

  async close(): Promise<void> {
    this.stopped = true;
    await this.examination;
    await this.bookkeeping;
    await this.closeChannel();
  }

  private async closeChannel(): Promise<void> {
    if (!this.open) return;
    this.open = false;
    this.answers.flush();
    await this.channel.close();
  }

  private fail(error: unknown): void {
    if (!this.open) return;
    this.closeChannel().catch(ignore);
    this.listener.lost(error);
  }

  private async subscribe(): Promise<void> {
    if (this.stopped) return;
    this.subscription = this.channel.consume(this.queue, message => {
      if (message) this.receive(message);
      else this.fail(`the queue ${show(this.queue)} was deleted, or is down`);
    });
    await this.subscription;
  }

  private async cancel(): Promise<void> {
    const {subscription} = this;
    this.subscription = undefined;
    const made = await subscription;
    if (made && this.open) await this.channel.cancel(made.consumerTag);
  }

  private receive(message: Message): void {
    this.answers.hold(message);
    if (!this.examination && this.isPlain(message)) {
      this.deliver({message});
      return;
    }
    this.arrived.push(message);
    if (this.state.mayGet) this.sorting ??= new Deferred();
    if (!this.examination) this.examine();
  }

  /** Whether it is taken without a look at its count. */
  private isPlain(message: Message): boolean {
    if (isFresh(message)) {
      this.flagged = 0;
      return true;
    }
    // More than a member holds: the broker has restarted, and flagged them all.
    return isOnlyFlagged(message) && this.flagged > this.state.spec.prefetch;
  }

  private async count(message: Message): Promise<Delivery> {
    if (this.isPlain(message)) return {message};
    // It is going back, and a classic queue does not count that.
    if (this.stopped && isOnlyFlagged(message)) return {message};
    return {message, unanswered: await this.counter.read(message)};
  }

  /** Works through `arrived` in order, after `first`. */
  private examine(first = Promise.resolve()): void {
    const work = async (): Promise<void> => {
      await first;
      while (this.arrived.length > 0 && this.open) {
        const delivery = await this.count(this.arrived.shift()!);
        if (delivery.unanswered) await this.isolate(delivery);
        else await this.admit(delivery);
      }
      this.examination = undefined;
      this.endSorting();
    };
    this.examination = work().catch(error => {
      this.endSorting();
      this.fail(error);
    });
  }

  private endSorting(): void {
    this.sorting?.resolve();
    this.sorting = undefined;
  }

  /** Where nothing can be pulled, the suspects that have arrived take turns. */
  private async isolate(suspect: Delivery): Promise<void> {
    const {mayGet} = this.state;
    this.kept = suspect;
    if (mayGet) await this.shedSuspects();
    this.endSorting();
    await this.listener.isolate(async () => {
      if (!this.kept) return;
      this.kept = undefined;
      await this.admitAlone(suspect);
    });
    this.giveUpKept();
    if (mayGet) await this.pullSuspects();
  }

  private giveUpKept(): void {
    if (this.kept) this.settle(this.kept, false);
    this.kept = undefined;
  }

  /** Whatever suspect a neighbour held would be charged for this one's crash. */
  private async admitAlone(suspect: Delivery): Promise<void> {
    const holdsSuspects = (it: QueueConsumer): boolean =>
      it.open && it.state.mayGet && Boolean(it.sorting ?? it.kept);
    // What one hands back may be pushed to the next.
    for (let other; (other = [...this.neighbours].find(holdsSuspects));) {
      await other.sorting?.promise;
      other.giveUpKept();
      await other.sendAnswers().catch(ignore);
    }
    await this.admit(suspect);
  }

  /** Resolves when the broker has them, so that no crash can lose one. */
  private async sendAnswers(): Promise<void> {
    await this.bookkeeping;
    this.answers.flush();
    // An answer has no reply. This changes nothing, and has one.
    await this.channel.prefetch(this.state.prefetch);
  }

  /** A suspect that stayed here would be charged for another's crash. */
  private async shedSuspects(): Promise<void> {
    await this.cancel();
    for (const message of this.arrived.clear()) {
      if (isOnlyFlagged(message)) {
        this.dispose(message, 'requeue');
        continue;
      }
      const delivery = await this.count(message);
      if (delivery.unanswered) this.settle(delivery, false);
      else await this.admit(delivery);
    }
    await this.sendAnswers();
  }

  private async pullSuspects(): Promise<void> {
    let last: Delivery | undefined;
    do last = await this.pull();
    while (last?.unanswered);
    if (last) await this.admit(last);
    // The broker does not count it against the prefetch.
    if (last && this.state.prefetch === 1) {
      await this.listener.isolate(() => Promise.resolve());
    }
    await this.subscribe();
  }

  /** Gives the next message. If that is a suspect, it has had its turn. */
  private async pull(): Promise<Delivery | undefined> {
    let delivery: Delivery | undefined;
    await this.listener.isolate(async () => {
      // Or the last one's acknowledgement could be lost in this one's crash.
      await this.bookkeeping;
      this.answers.flush();
      const message = await this.channel.get(this.queue);
      if (!message) return;
      this.answers.hold(message);
      delivery = await this.count(message);
      if (delivery.unanswered) await this.admitAlone(delivery);
    });
    return delivery;
  }

  private async admit(delivery: Delivery): Promise<void> {
    const {message, unanswered} = delivery;
    if (unanswered && isOnlyFlagged(message)) this.flagged++;
    const willRun =
      !this.stopped &&
      unanswered !== undefined &&
      unanswered < this.state.spec.maxDeliveries!;
    if (willRun && !(await this.counter.charge(message, unanswered))) {
      this.dispose(message, 'ack');
    } else if (this.stopped) {
      this.settle(delivery, false);
    } else if (this.open) {
      this.deliver(delivery);
    }
  }

  private deliver(delivery: Delivery): void {
    const {message, unanswered} = delivery;
    const settle = (done: boolean): void => this.settle(delivery, done);
    if (this.state.wasHandled(message)) settle(true);
    else this.listener.deliver(packetOf(message), settle, unanswered);
  }

  private settle({message, unanswered}: Delivery, done: boolean): void {
    const {counter, state} = this;
    if (done) {
      if (this.dispose(message, 'ack')) state.rememberAcknowledged(message);
      else state.rememberHandled(message);
      if (unanswered !== undefined) this.book(() => counter.forget(message));
    } else if (unanswered === undefined && !isFresh(message)) {
      this.dispose(message, 'requeue');
    } else if (this.open) {
      // Begun at once, as a stop has little time; only the answers take turns.
      const disposal = counter.handBack(
        message,
        unanswered ?? 0,
        state.keepsPlaces,
      );
      this.book(async () => void this.dispose(message, await disposal));
    }
  }

  private book(work: () => Promise<void>): void {
    this.bookkeeping = this.bookkeeping.then(work).catch(ignore);
  }

  /** Gives false when it is too late, and the broker has taken it back. */
  private dispose(message: Message, how: Disposal): boolean {
    try {
      if (!this.open) return false;
      if (how === 'ack') this.answers.ack(message);
      else this.answers.requeue(message);
      return true;
    } catch {
      return false;
    }
  }
}
