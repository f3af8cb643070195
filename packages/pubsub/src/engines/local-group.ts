import {show} from '@loopwire/core/internal';
import {pubSubError} from '../errors';
import {Fifo} from '../fifo';
import type {GroupListener, Packet} from './types';

export const MAX_BACKLOG = 100_000;

interface Member {
  listener: GroupListener;
  /** How many more packets it may hold. */
  room: number;
}

/** Shares packets among a group's members in this process. */
export class LocalGroup {
  private readonly backlog = new Fifo<Packet>();
  private readonly members: Member[] = [];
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
  get waiting(): number {
    return this.backlog.length;
  }

  /** The error to give while the backlog is full. */
  get overflow(): Error | undefined {
    if (this.backlog.length < this.limit) return undefined;
    const message = `The group ${show(this.name)} is ${this.limit} messages behind`;
    return pubSubError('OVERFLOW', message);
  }

  /** Gives a function that leaves. The last member to leave gets the whole backlog. */
  join(listener: GroupListener, prefetch: number): () => void {
    const member = {listener, room: prefetch};
    this.members.push(member);
    this.dispatch();
    return () => {
      if (!this.members.includes(member)) return;
      if (this.size === 1) {
        member.room = Infinity;
        this.dispatch();
      }
      this.members.splice(this.members.indexOf(member), 1);
    };
  }

  push(packet: Packet): void {
    this.backlog.push(packet);
    this.dispatch();
  }

  /** Stops delivering to the members, for good. */
  pause(): void {
    this.paused = true;
  }

  /** Removes up to `most` packets from the backlog, and gives them. */
  take(most: number): Packet[] {
    const length = Math.min(most, this.waiting);
    return Array.from({length}, () => this.backlog.shift()!);
  }

  private dispatch(): void {
    // A member may settle during `deliver`, which comes back here.
    if (this.dispatching || this.paused) return;
    this.dispatching = true;
    for (
      let fullInARow = 0;
      this.backlog.length > 0 && fullInARow < this.size;
    ) {
      this.turn = (this.turn + 1) % this.size;
      const member = this.members[this.turn];
      fullInARow = member.room > 0 ? 0 : fullInARow + 1;
      if (fullInARow === 0) this.deliverTo(member, this.backlog.shift()!);
    }
    this.dispatching = false;
  }

  private deliverTo(member: Member, packet: Packet): void {
    member.room--;
    member.listener.deliver(packet, done => {
      member.room++;
      if (!done) this.takeBack(packet);
      this.dispatch();
    });
  }

  private takeBack(packet: Packet): void {
    if (this.size > 0) return this.backlog.unshift(packet);
    const message = `The last member of the group ${show(this.name)} left a message on ${show(packet.topic)} unhandled`;
    this.report(pubSubError('MESSAGES_LOST', message));
  }
}
