import {withTimeout} from '@loopwire/core/async';
import type {Settle} from '../../engines/types';
import type {Context} from '../context';
import {Deferred} from '../../common/deferred';
import {ignore} from '../../errors';
import type {Receiver} from './types';

/**
 * Lets a member take a suspect with nothing beside it, so that another crash
 * is charged to that message alone. Each wait for a handler ends at the
 * service's `timeout`: one that hangs must not hold up the rest for good.
 */
export class Isolation {
  /** The member's deliveries, by their `settle`. `prefetch` bounds it. */
  private readonly unsettled = new Set<Settle>();
  /** Ends the present wait. */
  private waiting?: Deferred;

  constructor(
    private readonly context: Context,
    private readonly receiver: Receiver,
  ) {}

  /** Counts a delivery until it is settled. */
  watch(settle: Settle): Settle {
    const watched: Settle = done => {
      this.unsettled.delete(watched);
      settle(done);
      if (this.unsettled.size === 0) this.waiting?.resolve();
    };
    this.unsettled.add(watched);
    return watched;
  }

  /** Lets go of those that no handler has begun, as they will come again. */
  forgetWaiting(): void {
    this.receiver.forget(settle => this.unsettled.delete(settle));
  }

  async run(take: () => Promise<void>, wanted: () => boolean): Promise<void> {
    if (wanted()) await this.whenSettled();
    if (wanted()) await this.receiver.whenFree();
    if (!wanted()) return;
    const release = await this.context.isolation.acquire();
    try {
      if (wanted()) await take();
      if (wanted()) await this.whenSettled();
    } finally {
      release();
    }
  }

  /** What `run` waits for is no longer wanted. */
  interrupt(): void {
    this.waiting?.resolve();
  }

  private async whenSettled(): Promise<void> {
    if (this.unsettled.size === 0) return;
    const {timeout} = this.context.settings;
    const {promise} = (this.waiting = new Deferred());
    await withTimeout(promise, timeout, 'A handler').catch(ignore);
  }
}
