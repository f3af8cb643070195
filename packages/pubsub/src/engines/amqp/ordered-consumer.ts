import {Mutex, repeat, sleep} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import type {Channel, Message} from 'amqplib';
import {ignore, pubSubError} from '../../errors';
import {LocalGroup, LocalMember} from '../local-group';
import {disagreementError, MemberLease, orderKeyOf} from '../ordering';
import type {
  Consumer,
  Packet,
  ServiceHost,
  ServiceListener,
  Settle,
} from '../types';
import {Acknowledger} from './channels';
import type {DeliveryNotes} from './delivery-notes';
import type {QueueLock} from './locks';
import type {MemberState} from './member-state';
import {packetOf} from './packets';
import {isAckTimeout} from './refusals';

const TICK_MS = 250;
const MIN_LEASE_MS = 1000;
/** The broker may free a dead member's lock just before it returns its messages. */
const HAND_OVER_MS = 100;
/** This note exists while a member is active, so one that is left tells of a crash. */
const ACTIVE_NOTE = 'active';

/**
 * A member with `orderBy`. Only the one that has the group's lock is active, and
 * sorts its messages by key; the others stand by. It never returns a message by
 * itself, which could change its place, but closes its channel to return them all.
 */
export class OrderedConsumer implements Consumer {
  readonly acknowledger: Acknowledger;
  private readonly byKey: LocalGroup;
  private readonly member: LocalMember;
  private readonly messages = new WeakMap<Packet, Message>();
  private readonly lease: MemberLease;
  /** Keeps the deliveries in order while suspects take their turns. */
  private readonly turns = new Mutex();
  private turnsWaiting = 0;
  /** After a crash: how many keys may have had a message with the service. */
  private suspectCount = 0;
  /** The keys whose first message has been taken as a suspect. */
  private readonly suspectKeys = new Set<string>();
  private stopTicking?: () => Promise<void>;
  private hasLock = false;
  private isActive = false;
  private disagreed = false;
  private stopped = false;
  private open = true;

  constructor(
    private readonly channel: Channel,
    private readonly state: MemberState,
    private readonly notes: DeliveryNotes,
    private readonly lock: QueueLock,
    private readonly listener: ServiceListener,
    private readonly host: ServiceHost,
  ) {
    const {group, orderBy, prefetch} = state.spec;
    const deliver = (packet: Packet, settle: Settle): void =>
      this.admit(packet, settle);
    this.acknowledger = new Acknowledger(channel);
    this.lease = new MemberLease(Math.max(host.heartbeat, MIN_LEASE_MS));
    this.byKey = new LocalGroup(group, host.report);
    this.byKey.setOrder(orderBy);
    this.member = this.byKey.join({deliver, lost: ignore}, prefetch);
    host.signal.addEventListener('abort', this.halt);
    channel.on('close', this.halt).on('error', error => {
      if (isAckTimeout(error)) state.onAckTimeout();
      this.fail(error);
    });
  }

  async start(): Promise<void> {
    try {
      await this.tick(true);
    } catch (error) {
      await this.close().catch(ignore);
      throw error;
    }
    const tick = (): Promise<void> =>
      this.tick(false).catch(error => this.fail(error));
    if (this.open) this.stopTicking = repeat(TICK_MS, tick);
  }

  setExtraRoom(packets: number): void {
    this.member.limit = this.state.spec.prefetch + packets;
    this.byKey.dispatch();
  }

  /** It stays active until `close()`, so that nobody overtakes a running handler. */
  async stop(): Promise<void> {
    this.stopped = true;
    this.byKey.pause();
  }

  async close(): Promise<void> {
    await this.stop();
    await this.stopTicking?.();
    if (this.open && this.isActive) await this.notes.remove(ACTIVE_NOTE);
    await this.leave();
  }

  /** Returns the messages, and only then lets another member have the lock. */
  private async leave(): Promise<void> {
    const wasOpen = this.open;
    this.acknowledger.flush();
    this.halt();
    if (wasOpen) await this.channel.close().catch(ignore);
    if (!this.hasLock) return;
    this.hasLock = false;
    await this.lock.release();
  }

  private readonly halt = (): void => {
    this.open = false;
    this.stopped = true;
    this.byKey.pause();
    this.lease.end();
    void this.stopTicking?.();
    this.host.signal.removeEventListener('abort', this.halt);
  };

  private fail(error: unknown): void {
    if (!this.open) return;
    this.leave().catch(ignore);
    if (this.stopTicking) this.listener.lost(error);
  }

  private async tick(isFirst: boolean): Promise<void> {
    let consumers = await this.countConsumers();
    // A refused lock is logged by the broker, so ask only when it is likely to be free.
    if (!this.hasLock && (isFirst || consumers === 0) && !this.stopped) {
      this.hasLock = await this.lock.take();
      if (this.hasLock && this.open) await sleep(HAND_OVER_MS);
      if (!this.open) return this.leave();
      consumers = await this.countConsumers();
    }
    if (!this.hasLock || this.stopped) return;
    // Any other consumer has no lock, and so no `orderBy`. Wait for it to leave.
    const disagrees = consumers > Number(this.isActive);
    if (disagrees && !this.disagreed)
      this.host.report(disagreementError(this.state.spec));
    this.disagreed = disagrees;
    if (this.isActive) this.byKey.resume();
    else if (!disagrees) await this.activate();
  }

  /** The answer also proves that the broker still has this channel. */
  private async countConsumers(): Promise<number> {
    const sentAt = performance.now();
    const {consumerCount} = await this.channel.checkQueue(this.notes.queue);
    if (this.open) this.lease.renew(sentAt);
    return consumerCount;
  }

  private async activate(): Promise<void> {
    const {channel, notes, state} = this;
    // The service had the first messages of `prefetch` keys. The rest only waited here.
    if (await notes.read(ACTIVE_NOTE)) this.suspectCount = state.spec.prefetch;
    if (!(await notes.write(ACTIVE_NOTE, 1)) && notes.forbidden) {
      const message = `"maxDeliveries" cannot count in the ordered group ${show(state.spec.group)}: let the account write to "amq.default"`;
      this.host.report(pubSubError('REFUSED', message));
    }
    this.isActive = true;
    await channel.prefetch(state.prefetch);
    await channel.consume(notes.queue, message => {
      if (message) this.receive(message);
      else this.fail(`the queue ${show(notes.queue)} was deleted, or is down`);
    });
  }

  private receive(message: Message): void {
    this.acknowledger.track(message);
    if (this.state.wasHandled(message)) return this.acknowledge(message);
    const packet = packetOf(message);
    this.messages.set(packet, message);
    this.byKey.push(packet);
  }

  /** Takes the first message of a key, and passes it on at once or in its turn. */
  private admit(packet: Packet, settle: Settle): void {
    const isSuspect = this.takeAsSuspect(packet);
    if (!isSuspect && this.turnsWaiting === 0)
      return this.deliver(packet, settle);
    this.turnsWaiting++;
    const takeTurn = async (): Promise<void> =>
      isSuspect
        ? this.listener.isolate(() => this.deliverSuspect(packet, settle))
        : this.deliver(packet, settle);
    this.turns
      .run(takeTurn)
      .catch(error => this.fail(error))
      .finally(() => this.turnsWaiting--);
  }

  private takeAsSuspect(packet: Packet): boolean {
    const {suspectKeys} = this;
    if (suspectKeys.size >= this.suspectCount) return false;
    if (!this.messages.get(packet)!.fields.redelivered) return false;
    const key = orderKeyOf(packet.topic, this.state.spec.orderBy!);
    if (suspectKeys.has(key)) return false;
    suspectKeys.add(key);
    return true;
  }

  /** Counts the delivery first, as this message may end the process. */
  private async deliverSuspect(packet: Packet, settle: Settle): Promise<void> {
    const {notes} = this;
    const message = this.messages.get(packet)!;
    // A crash on this message must not lose the previous one's answer.
    this.acknowledger.flush();
    await this.countConsumers();
    const unanswered = (await notes.read(message)) ?? 1;
    await notes.write(message, unanswered + 1);
    const settleAndNote: Settle = done => {
      if (this.open) {
        const noted = done
          ? notes.remove(message)
          : notes.write(message, unanswered);
        noted.catch(ignore);
      }
      settle(done);
    };
    this.deliver(packet, settleAndNote, unanswered);
  }

  private deliver(packet: Packet, settle: Settle, unanswered = 0): void {
    if (this.stopped) return settle(false);
    const answer: Settle = done => {
      if (done) this.acknowledge(this.messages.get(packet)!);
      // Pause while the lease has lapsed, or each message would bounce straight back.
      if (!this.lease.isValid) this.byKey.pause();
      // Let the acknowledgement leave before the key's next message, which may crash.
      if (done) setImmediate(settle, true);
      else settle(false);
    };
    this.listener.deliver(packet, answer, unanswered, this.lease.watch());
  }

  private acknowledge(message: Message): void {
    try {
      if (!this.open) return this.state.rememberHandled(message);
      this.acknowledger.ack(message);
      this.state.rememberAcknowledged(message);
    } catch {
      this.state.rememberHandled(message);
    }
  }
}
