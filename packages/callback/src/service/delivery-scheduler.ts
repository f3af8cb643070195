import {Deadline} from '@loopwire/core/async';
import {TOPICS} from '../deliveries/record';
import {Consumer, DeliveryQueue, Lease} from '../queues/types';
import {DeliveryWorker} from './delivery-worker';
import {Slot, Waiter} from './origin-limits';

const SLOT_WAIT_MS = 250;
// Parked deliveries lose their order, so topics wait longer before that.
const TOPIC_SLOT_WAIT_MS = 1000;

interface ParkedOrigin {
  /** Slots that are kept for deliveries which have just been unparked. */
  reserved: Map<Slot, Deadline>;
  /** A wait for a slot timed out, so new deliveries are parked without waiting. */
  isStuck: boolean;
}

/**
 * Gets each due delivery a slot, and passes it to the worker. A process takes only
 * so many from a shared queue, so one that gets no slot soon is parked on the server,
 * to make room for other origins. An origin's parked deliveries then queue for a
 * slot together, as one waiter.
 */
export class DeliveryScheduler implements Consumer {
  private readonly origins = new Map<string, ParkedOrigin>();

  constructor(
    private readonly worker: DeliveryWorker,
    private readonly queue: DeliveryQueue,
  ) {}

  async take(lease: Lease, origin: string): Promise<void> {
    const {limits} = this.worker;
    const slot = await (lease.park ? this : limits).acquire(origin);
    if (slot) return this.worker.attempt(lease, slot);
    return lease.park && !limits.isClosed ? lease.park() : lease.putBack();
  }

  isBusy(origin: string): boolean {
    const reserved = this.origins.get(origin)?.reserved.size;
    return !reserved && !this.worker.limits.hasRoom(origin);
  }

  /** Returns a slot, or nothing if the delivery should go back to the server. */
  acquire(origin: string): Slot | undefined | Promise<Slot | void> {
    const {limits} = this.worker;
    if (limits.isClosed) return undefined;
    const parked = this.origins.get(origin);
    for (const slot of parked?.reserved.keys() ?? []) {
      return unreserve(parked!, slot);
    }
    const slot = limits.tryAcquire(origin);
    if (slot ?? parked?.isStuck) return slot;
    return new Promise(resolve => {
      const waiter: Waiter = given => {
        deadline.cancel();
        resolve(given);
      };
      const limit = origin === TOPICS ? TOPIC_SLOT_WAIT_MS : SLOT_WAIT_MS;
      const deadline = new Deadline(limit, () => {
        limits.stopWaiting(origin, waiter);
        this.onParked(origin).isStuck = !limits.hasRoom(origin);
        resolve(undefined);
      });
      limits.wait(origin, waiter);
    });
  }

  /** Unparks an origin's deliveries as slots come free, until none is left. */
  onParked(origin: string): ParkedOrigin {
    let parked = this.origins.get(origin);
    if (!parked) {
      parked = {reserved: new Map(), isStuck: false};
      this.origins.set(origin, parked);
      void this.unparkAll(origin, parked);
    }
    return parked;
  }

  private async unparkAll(origin: string, parked: ParkedOrigin): Promise<void> {
    const {limits} = this.worker;
    const free = (slot: Slot): void => limits.release(unreserve(parked, slot));
    // Another instance may get the unparked delivery, so a reservation expires.
    const reserve = (slot: Slot): unknown =>
      parked.reserved.set(slot, new Deadline(SLOT_WAIT_MS, () => free(slot)));
    while (!limits.isClosed) {
      let slot = await limits.acquire(origin);
      if (limits.isClosed) break;
      parked.isStuck = false;
      let count = 0;
      for (; slot; slot = limits.tryAcquire(origin), count++) reserve(slot);
      if ((await this.queue.unpark!(origin, count)) < count) break;
    }
    this.origins.delete(origin);
    for (const slot of parked.reserved.keys()) free(slot);
  }
}

function unreserve({reserved}: ParkedOrigin, slot: Slot): Slot {
  reserved.get(slot)!.cancel();
  reserved.delete(slot);
  return slot;
}
