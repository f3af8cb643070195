import type {Redis} from 'ioredis';
import {ignore} from '../../errors';

/** The clock of Redis, which stamps the entries and need not agree with ours. */
export class ServerClock {
  /** Its time less `performance.now()`, at the least. */
  private offset = Date.now() - performance.now();
  /** How much more that may be. */
  private doubt = 0;
  private known = {least: 0, most: 0};

  constructor(private readonly client: Redis) {}

  /** Never rejects, as an account may be denied `TIME`. */
  async measure(): Promise<void> {
    const sent = performance.now();
    await this.client.time().then(([seconds, micros]) => {
      const answered = performance.now();
      this.offset = Number(seconds) * 1000 + Number(micros) / 1000 - answered;
      this.doubt = answered - sent;
    }, ignore);
  }

  now(): number {
    return performance.now() + this.offset;
  }

  /**
   * How far it is ahead of `Date.now()`, at the least. The figure stays while it
   * may be right, so that a message's time is the same each time it is read.
   */
  get skew(): number {
    const before = this.now();
    const ours = Date.now();
    const least = Math.floor(before - ours) - 1;
    const most = this.now() - ours + this.doubt + 1;
    const {known} = this;
    if (known.most < least || known.least > most) this.known = {least, most};
    return this.known.least;
  }
}
