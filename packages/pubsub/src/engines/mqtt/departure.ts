import {withTimeout} from '@loopwire/core/async';
import {Deferred} from '@loopwire/core/async';
import {ignore} from '../../errors';
import type {LocalGroup} from '../local-group';
import type {Packet} from '../types';
import type {HandOver} from './hand-over';

const BATCH = 100;
const ANSWER_MS = 2000;

/** Passes the backlog of a member that leaves to the rest of its group. */
export class Departure {
  /** Also resolves when it is abandoned. */
  private readonly answer = new Deferred();
  private readonly abandoned = new Deferred();
  /** Taken from the backlog, and not yet accepted by the broker. */
  private readonly inTransit = new Set<Packet>();
  private state: 'new' | 'asking' | 'answered' | 'over' = 'new';
  private stopAsking?: () => void;
  private passing?: Promise<void>;

  constructor(
    private readonly handOver: HandOver,
    private readonly topic: string,
    private readonly group: LocalGroup,
  ) {}

  /** Asks for another member, or passes on what waits if one has answered. */
  proceed(): void {
    if (this.state === 'new') {
      this.state = 'asking';
      this.stopAsking = this.handOver.ask(this.topic, () => {
        this.state = 'answered';
        this.proceed();
        this.answer.resolve();
      });
    } else if (this.state === 'answered' && this.group.waiting > 0) {
      this.passing ??= this.pass();
    }
  }

  /** Resolves when all that can be passed on has been. */
  async complete(): Promise<void> {
    if (this.group.waiting > 0) {
      this.proceed();
      const {promise} = this.answer;
      await withTimeout(promise, ANSWER_MS, 'An answer').catch(ignore);
    }
    await Promise.race([this.passing, this.abandoned.promise]);
  }

  /** Gives how many messages nobody has taken. */
  abandon(): number {
    const left = this.group.take(Infinity).length + this.inTransit.size;
    this.state = 'over';
    this.stopAsking?.();
    this.inTransit.clear();
    this.answer.resolve();
    this.abandoned.resolve();
    return left;
  }

  private async pass(): Promise<void> {
    const {group, handOver, inTransit, topic} = this;
    const pass = async (packet: Packet): Promise<void> => {
      inTransit.add(packet);
      if (await handOver.pass(topic, packet)) inTransit.delete(packet);
    };
    while (group.waiting > 0) await Promise.all(group.take(BATCH).map(pass));
    this.passing = undefined;
    if (inTransit.size === 0) return;
    // The other has left as well, so these are the member's own again.
    this.state = 'asking';
    const refused = [...inTransit];
    inTransit.clear();
    for (const packet of refused) group.push(packet);
  }
}
