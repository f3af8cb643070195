import type {Redis} from 'ioredis';
import {ignore} from '../../errors';

/** The clock of Redis, which stamps the entries and need not agree with ours. */
export class ServerClock {
  /** A lower bound for its time minus `performance.now()`. */
  private offset = Date.now() - performance.now();
  /** The true offset may be larger by this much: the round trip of `TIME`. */
  private uncertainty = 0;
  private known = {least: 0, most: 0};

  constructor(private readonly client: Redis) {}

  /** Never rejects, as an account may be denied `TIME`. */
  async measure(): Promise<void> {
    const sent = performance.now();
    await this.client.time().then(([seconds, micros]) => {
      const answered = performance.now();
      this.offset = Number(seconds) * 1000 + Number(micros) / 1000 - answered;
      this.uncertainty = answered - sent;
    }, ignore);
  }

  now(): number {
    return performance.now() + this.offset;
  }

  /**
   * A lower bound for how far it is ahead of `Date.now()`. The figure changes only
   * when it is proved wrong, so a message's time is the same at each read.
   */
  get skew(): number {
    const before = this.now();
    const ours = Date.now();
    const least = Math.floor(before - ours) - 1;
    const most = this.now() - ours + this.uncertainty + 1;
    const {known} = this;
    if (known.most < least || known.least > most) this.known = {least, most};
    return this.known.least;
  }
}
