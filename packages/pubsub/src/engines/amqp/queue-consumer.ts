import {Deferred, Mutex} from '@loopwire/core/async';
import {codeOf, show} from '@loopwire/core/internal';
import type {Channel, Message, Replies} from 'amqplib';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {ignore} from '../../errors';
import {Fifo} from '../../fifo';
import type {Consumer, ServiceListener} from '../types';
import {Acknowledger} from './channels';
import {
  Answer,
  DeliveryCounter,
  isFresh,
  isUncounted,
} from './delivery-counter';
import type {MemberState} from './member-state';
import {packetOf} from './packets';
import {isAckTimeout, RESOURCE_LOCKED} from './refusals';

interface Delivery {
  message: Message;
  /** How many earlier deliveries were never answered, if that was looked up. */
  unanswered?: number;
}

/**
 * A member of a group, on a channel of its own.
 *
 * A crash counts against every message that the process holds. So a "suspect",
 * a message with unanswered deliveries, must be held with no other suspect. The
 * consumer lets the broker push messages until it meets a suspect. It then pulls
 * them one at a time, until it meets a message that is not one.
 */
export class QueueConsumer implements Consumer {
  readonly acknowledger: Acknowledger;
  /** Pushed messages that wait for an earlier one's count to be read. */
  private readonly unexamined = new Fifo<Message>();
  private examining?: Promise<void>;
  /** Is pending while `unexamined` may hold suspects. */
  private triage?: Deferred;
  /** The one pushed suspect that is kept, while it waits for its turn. */
  private waitingSuspect?: Delivery;
  /** Messages that are about to go back to the queue. */
  private readonly returning: Delivery[] = [];
  /** Orders the work that has to reach the broker before the channel closes. */
  private readonly bookkeeping = new Mutex();
  private subscription?: Promise<Replies.Consume>;
  private stopping?: Promise<void>;
  /** How many suspects in a row came with no count from the broker. */
  private uncountedInARow = 0;
  private started = false;
  private stopped = false;
  private open = true;

  constructor(
    private readonly queue: string,
    private readonly channel: Channel,
    private readonly state: MemberState,
    private readonly counter: DeliveryCounter,
    private readonly listener: ServiceListener,
    /** All consumers on the connection. One crash would end them all. */
    private readonly neighbours: ReadonlySet<QueueConsumer>,
  ) {
    this.acknowledger = new Acknowledger(channel);
    channel.on('close', () => (this.open = false));
    channel.on('error', error => {
      if (isAckTimeout(error)) state.onAckTimeout();
      if (codeOf(error) === RESOURCE_LOCKED) state.mayPull = false;
      if (this.started) listener.lost(error);
    });
  }

  async start(found: Replies.AssertQueue): Promise<void> {
    await this.channel.prefetch(this.state.prefetch);
    // A backlog that nobody is working on may be what a crash left behind.
    const abandoned = found.messageCount > 0 && found.consumerCount === 0;
    if (abandoned && this.state.mayPull) this.examine(this.pullSuspects());
    else await this.subscribe();
    this.started = true;
  }

  stop(): Promise<void> {
    this.stopped = true;
    return (this.stopping = this.unsubscribe());
  }

  async close(): Promise<void> {
    this.stopped = true;
    await this.examining;
    await this.flushAnswers();
    await this.closeChannel();
  }

  private async closeChannel(): Promise<void> {
    if (!this.open) return;
    this.open = false;
    this.acknowledger.flush();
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

  private async unsubscribe(): Promise<void> {
    const {subscription} = this;
    this.subscription = undefined;
    const made = await subscription;
    if (made && this.open) await this.channel.cancel(made.consumerTag);
  }

  private receive(message: Message): void {
    this.acknowledger.track(message);
    if (!this.examining && this.needsNoCount(message)) {
      return this.deliver({message});
    }
    this.unexamined.push(message);
    if (this.state.mayPull) this.triage ??= new Deferred();
    if (!this.examining) this.examine();
  }

  private needsNoCount(message: Message): boolean {
    if (isFresh(message)) {
      this.uncountedInARow = 0;
      return true;
    }
    // One crash leaves at most `prefetch` suspects. More than that means that
    // the broker has restarted, and has marked its whole backlog as redelivered.
    const {prefetch} = this.state.spec;
    return isUncounted(message) && this.uncountedInARow > prefetch;
  }

  private async withCount(message: Message): Promise<Delivery> {
    if (this.needsNoCount(message)) return {message};
    // The message is going back, and a classic queue does not count that.
    if (this.stopped && isUncounted(message)) return {message};
    return {message, unanswered: await this.counter.read(message)};
  }

  /** Works through `unexamined` in order, once `first` is done. */
  private examine(first?: Promise<void>): void {
    const work = async (): Promise<void> => {
      await first;
      while (this.unexamined.length > 0 && this.open) {
        const delivery = await this.withCount(this.unexamined.shift()!);
        if (delivery.unanswered) await this.isolate(delivery);
        else await this.admit(delivery);
      }
      this.examining = undefined;
      this.endTriage();
    };
    this.examining = work().catch(error => {
      this.endTriage();
      this.fail(error);
    });
  }

  private endTriage(): void {
    this.triage?.resolve();
    this.triage = undefined;
  }

  /** Where the queue allows no pulling, the pushed suspects stay and take turns. */
  private async isolate(suspect: Delivery): Promise<void> {
    const {mayPull} = this.state;
    this.waitingSuspect = suspect;
    if (mayPull) await this.returnOtherSuspects();
    this.endTriage();
    await this.listener.isolate(async () => {
      if (!this.waitingSuspect) return;
      this.waitingSuspect = undefined;
      await this.admitAlone(suspect);
    });
    this.returnWaitingSuspect();
    if (mayPull) await this.pullSuspects();
  }

  private returnWaitingSuspect(): void {
    if (this.waitingSuspect) this.settle(this.waitingSuspect, false);
    this.waitingSuspect = undefined;
  }

  private async returnOtherSuspects(): Promise<void> {
    await this.unsubscribe();
    for (const message of this.unexamined.clear()) {
      if (isUncounted(message)) {
        this.answer(message, 'requeue');
        continue;
      }
      const delivery = await this.withCount(message);
      if (delivery.unanswered) this.settle(delivery, false);
      else await this.admit(delivery);
    }
    await this.confirmAnswers();
  }

  /** Has the neighbours return their suspects first, or a crash would charge those. */
  private async admitAlone(suspect: Delivery): Promise<void> {
    const holdsSuspects = (it: QueueConsumer): boolean =>
      it.open && it.state.mayPull && Boolean(it.triage ?? it.waitingSuspect);
    // Search again each time: what one hands back may be pushed to the next.
    for (let other; (other = [...this.neighbours].find(holdsSuspects));) {
      await other.triage?.promise;
      other.returnWaitingSuspect();
      await other.confirmAnswers().catch(ignore);
    }
    await this.admit(suspect);
  }

  private async pullSuspects(): Promise<void> {
    let last: Delivery | undefined;
    do last = await this.pull();
    while (last?.unanswered);
    if (last) await this.admit(last);
    // The broker leaves a pulled message out of the prefetch, so wait for it.
    if (last && this.state.prefetch === 1) {
      await this.listener.isolate(async () => {});
    }
    await this.subscribe();
  }

  /** Gives the next message. If that is a suspect, it has already had its turn. */
  private async pull(): Promise<Delivery | undefined> {
    let delivery: Delivery | undefined;
    await this.listener.isolate(async () => {
      // A crash on this message must not lose the previous one's answer.
      await this.flushAnswers();
      const message = await this.channel.get(this.queue);
      if (!message) return;
      this.acknowledger.track(message);
      delivery = await this.withCount(message);
      if (delivery.unanswered) await this.admitAlone(delivery);
    });
    return delivery;
  }

  /** Makes sure that a crash would be counted, and then delivers the message. */
  private async admit(delivery: Delivery): Promise<void> {
    const {message, unanswered} = delivery;
    if (unanswered && isUncounted(message)) this.uncountedInARow++;
    const willRun =
      !this.stopped &&
      unanswered !== undefined &&
      unanswered < this.state.spec.maxDeliveries!;
    if (willRun && !(await this.counter.charge(message, unanswered))) {
      this.answer(message, 'ack');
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

  private settle(delivery: Delivery, done: boolean): void {
    const {message, unanswered} = delivery;
    const {counter, state} = this;
    if (done) {
      if (this.answer(message, 'ack')) state.rememberAcknowledged(message);
      else state.rememberHandled(message);
      if (unanswered !== undefined) this.enqueue(() => counter.forget(message));
    } else if (unanswered === undefined && !isFresh(message)) {
      this.answer(message, 'requeue');
    } else if (this.open && this.returning.push(delivery) === 1) {
      this.enqueue(() => this.handBackInOrder());
    }
  }

  /** A copy joins the queue when it is sent, so copies must be sent in order. */
  private async handBackInOrder(): Promise<void> {
    // The service holds older messages, and settles them just after `stop()`.
    await this.stopping?.catch(ignore);
    await nextTurn();
    const deliveries = this.returning.splice(0).sort(byArrival);
    if (!this.open) return;
    // Begin them all at once, because a stop has little time.
    const answers = deliveries.map(({message, unanswered = 0}) =>
      this.counter.handBack(message, unanswered, this.state.returnsInPlace),
    );
    for (const [index, {message}] of deliveries.entries()) {
      this.answer(message, await answers[index]);
    }
  }

  private enqueue(work: () => Promise<void>): void {
    this.bookkeeping.run(work).catch(ignore);
  }

  private flushAnswers(): Promise<void> {
    return this.bookkeeping.run(async () => this.acknowledger.flush());
  }

  /** Resolves when the broker has all answers, so that no crash can lose one. */
  private async confirmAnswers(): Promise<void> {
    await this.flushAnswers();
    // The broker replies to no answer. It does reply to this, which changes nothing.
    await this.channel.prefetch(this.state.prefetch);
  }

  /** Gives false if the channel has closed, and the broker has the message again. */
  private answer(message: Message, answer: Answer): boolean {
    try {
      if (!this.open) return false;
      if (answer === 'ack') this.acknowledger.ack(message);
      else this.acknowledger.requeue(message);
      return true;
    } catch {
      return false;
    }
  }
}

function byArrival(a: Delivery, b: Delivery): number {
  return a.message.fields.deliveryTag - b.message.fields.deliveryTag;
}
