import {show} from '@loopwire/core/internal';
import {randomBytes} from 'node:crypto';
import {pubSubError} from '../../errors';
import {Fifo} from '../../fifo';
import {weightOf} from '../../payloads/packets';
import type {History, Packet} from '../types';

const MAX_WEIGHT = 16 * 1024 * 1024;
// Formatting a new number for each id is costly, mostly in garbage collection.
const LAST_DIGITS = Array.from({length: 1000}, (_, n) =>
  String(n).padStart(3, '0'),
);

/** Gives each packet a sequential id, and keeps the latest ones for replay. */
export class RecentHistory implements History {
  readonly startedAt = Date.now();
  // The random prefix tells these ids from those of an earlier process.
  private readonly prefix = `${randomBytes(6).toString('hex')}-`;
  private readonly packets = new Fifo<Packet>();
  private count = 0;
  /** The next id, without its last three digits. */
  private stem = this.prefix;
  private weight = 0;
  private lastRemovedAt = -Infinity;

  constructor(private readonly max: number) {}

  add(packet: Packet): void {
    const {packets} = this;
    const last = ++this.count % 1000;
    if (last === 0) this.stem = this.prefix + this.count / 1000;
    packet.id ??= this.stem + LAST_DIGITS[last];
    packets.push(packet);
    this.weight += weightOf(packet);
    while (packets.length > this.max || this.weight > MAX_WEIGHT) {
      const removed = packets.shift()!;
      this.weight -= weightOf(removed);
      this.lastRemovedAt = removed.time!;
    }
  }

  async *read(since: string | Date): AsyncIterable<Packet> {
    const kept = this.packets.toArray();
    if (since instanceof Date) {
      const time = since.getTime();
      if (time <= this.lastRemovedAt) throw this.expired(since.toISOString());
      yield* kept.filter(packet => packet.time! >= time);
    } else {
      const missed = this.count - this.numberOf(since);
      if (!(missed >= 0 && missed <= kept.length)) throw this.expired(since);
      yield* kept.slice(kept.length - missed);
    }
  }

  isUpTo(a: string, b: string): boolean {
    return this.numberOf(a) <= this.numberOf(b);
  }

  private numberOf(id: string): number {
    const digits = id.startsWith(this.prefix) && id.slice(this.prefix.length);
    return digits && /^\d+$/.test(digits) ? Number(digits) : NaN;
  }

  private expired(since: string): Error {
    return pubSubError(
      'SINCE_EXPIRED',
      `Cannot replay since ${show(since)}: it is unknown, or from before the ${this.packets.length} messages that this process keeps`,
    );
  }
}
