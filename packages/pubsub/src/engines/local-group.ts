import {show} from '@loopwire/core/internal';
import {pubSubError} from '../errors';
import {Fifo} from '../fifo';
import {orderKeyOf} from './ordering';
import type {GroupListener, Packet} from './types';

export const MAX_BACKLOG = 100_000;

export interface LocalMember {
  listener: GroupListener;
  /** How many packets it may hold. Call `dispatch()` after raising it. */
  limit: number;
  held: number;
}

/** A packet that the group has not acknowledged. */
interface Entry {
  packet: Packet;
  /** When the group got it, in milliseconds since 1970. */
  since: number;
  isWithMember: boolean;
  /** In an ordered group: its key. */
  key?: string;
}

/**
 * Shares packets among a group's members in this process. In an ordered group,
 * a packet is ready only once the earlier ones of its key are acknowledged.
 */
export class LocalGroup {
  /** Every entry, oldest first. */
  private readonly entries = new Set<Entry>();
  /** The entries that the next member with room may have. */
  private readonly ready = new Fifo<Entry>();
  /** In an ordered group: each key's entries, oldest first. */
  private readonly byKey = new Map<string, Set<Entry>>();
  private readonly members: LocalMember[] = [];
  private orderBy?: number[];
  private held = 0;
  private turn = 0;
  private dispatching = false;
  private paused = false;

  constructor(
    readonly name: string,
    private readonly report: (error: unknown) => void,
    private readonly limit = MAX_BACKLOG,
  ) {}

  get size(): number {
    return this.members.length;
  }

  /** How many packets no member holds. */
  get undelivered(): number {
    return this.entries.size - this.held;
  }

  /** How many packets are not acknowledged, and how long the oldest has waited. */
  get lag(): {waiting: number; oldestSeconds: number} {
    const [oldest] = this.entries;
    const millis = oldest ? Math.max(Date.now() - oldest.since, 0) : 0;
    return {waiting: this.entries.size, oldestSeconds: millis / 1000};
  }

  /** The error to give while the backlog is full. */
  get overflow(): Error | undefined {
    if (this.undelivered < this.limit) return undefined;
    const message = `The group ${show(this.name)} is ${this.limit} messages behind`;
    return pubSubError('OVERFLOW', message);
  }

  join(listener: GroupListener, prefetch: number): LocalMember {
    const member = {listener, limit: prefetch, held: 0};
    this.members.push(member);
    this.dispatch();
    return member;
  }

  /** The last member to leave gets all that is ready. */
  leave(member: LocalMember): void {
    if (!this.members.includes(member)) return;
    if (this.size === 1) {
      member.limit = Infinity;
      this.dispatch();
    }
    this.members.splice(this.members.indexOf(member), 1);
  }

  /** Orders the group by these topic levels, or not at all. The backlog follows. */
  setOrder(orderBy: number[] | undefined): void {
    if (String(orderBy) === String(this.orderBy)) return;
    this.orderBy = orderBy;
    this.ready.clear();
    this.byKey.clear();
    for (const entry of this.entries) this.enqueue(entry);
    this.dispatch();
  }

  push(packet: Packet, since = packet.time!): void {
    const entry = {packet, since, isWithMember: false, key: undefined};
    this.entries.add(entry);
    this.enqueue(entry);
    this.dispatch();
  }

  /** Stops delivering to the members. */
  pause(): void {
    this.paused = true;
  }

  resume(): void {
    this.paused = false;
    this.dispatch();
  }

  /** Removes up to `most` packets that no member holds, and gives them. */
  take(most: number): Packet[] {
    const taken: Packet[] = [];
    while (taken.length < most && this.ready.length > 0) {
      const entry = this.ready.shift()!;
      this.remove(entry);
      taken.push(entry.packet);
    }
    return taken;
  }

  /** Gives what is ready to the members that have room, in turn. */
  dispatch(): void {
    // A member may settle during `deliver`, which comes back here.
    if (this.dispatching || this.paused) return;
    this.dispatching = true;
    for (let fullInARow = 0; this.ready.length > 0 && fullInARow < this.size;) {
      this.turn = (this.turn + 1) % this.size;
      const member = this.members[this.turn];
      fullInARow = member.held < member.limit ? 0 : fullInARow + 1;
      if (fullInARow === 0) this.deliverTo(member, this.ready.shift()!);
    }
    this.dispatching = false;
  }

  private enqueue(entry: Entry): void {
    const {orderBy, byKey} = this;
    const key = (entry.key =
      orderBy && orderKeyOf(entry.packet.topic, orderBy));
    if (key !== undefined) {
      byKey.set(key, (byKey.get(key) ?? new Set<Entry>()).add(entry));
    }
    if (!entry.isWithMember && this.isFirstOfKey(entry)) this.ready.push(entry);
  }

  private isFirstOfKey(entry: Entry): boolean {
    if (entry.key === undefined) return true;
    const [first] = this.byKey.get(entry.key)!;
    return entry === first;
  }

  private remove(entry: Entry): void {
    this.entries.delete(entry);
    if (entry.key === undefined) return;
    const wasFirst = this.isFirstOfKey(entry);
    const ofKey = this.byKey.get(entry.key)!;
    ofKey.delete(entry);
    const [next] = ofKey;
    if (!next) this.byKey.delete(entry.key);
    else if (wasFirst && !next.isWithMember) this.ready.push(next);
  }

  private deliverTo(member: LocalMember, entry: Entry): void {
    entry.isWithMember = true;
    member.held++;
    this.held++;
    member.listener.deliver(entry.packet, done => {
      if (!entry.isWithMember) return;
      entry.isWithMember = false;
      member.held--;
      this.held--;
      if (done) this.remove(entry);
      else if (this.isFirstOfKey(entry)) this.ready.unshift(entry);
      if (this.size > 0) this.dispatch();
      else if (!done || entry.key !== undefined) this.reportLost();
    });
  }

  private reportLost(): void {
    for (const {topic} of this.take(Infinity)) {
      const message = `The last member of the group ${show(this.name)} left a message on ${show(topic)} unhandled`;
      this.report(pubSubError('MESSAGES_LOST', message));
    }
  }
}
