import {Deadline} from '@loopwire/core/async';
import {TOPICS} from '../../deliveries/record';
import {OriginLimits, Slot, Waiter} from '../../service/origin-limits';
import {QueueConnection} from './connection';
import {Parking} from './parking';

const SLOT_WAIT_MS = 250;
// Parked deliveries lose their order, so topics wait longer before that.
const TOPIC_SLOT_WAIT_MS = 1000;

interface ParkedOrigin {
  /** Slots that are kept for deliveries which have just been unparked. */
  reserved: Map<Slot, Deadline>;
  /** A delivery has waited in vain, and no slot has come free since. */
  isStuck: boolean;
}

/**
 * Decides when deliveries are parked on the queue's server, and when they return.
 * A process takes only so many from a shared queue, so one that gets no slot soon
 * is parked, to make room for other origins. An origin's parked deliveries then
 * queue for a slot together, as one waiter.
 */
export class ParkedDeliveries {
  readonly parking: Parking;
  private readonly origins = new Map<string, ParkedOrigin>();

  constructor(
    private readonly limits: OriginLimits,
    connection: QueueConnection,
  ) {
    this.parking = new Parking(connection, origin => this.resume(origin));
  }

  /** Whether a delivery to the origin would have to wait. */
  isBusy(origin: string): boolean {
    const reserved = this.origins.get(origin)?.reserved.size;
    return !reserved && !this.limits.hasRoom(origin);
  }

  /** Returns a slot, or nothing if the delivery should go back to the server. */
  acquire(origin: string): Slot | undefined | Promise<Slot | undefined> {
    if (this.limits.isClosed) return undefined;
    const parked = this.origins.get(origin);
    for (const slot of parked?.reserved.keys() ?? []) {
      return unreserve(parked!, slot);
    }
    const slot = this.limits.tryAcquire(origin);
    if (slot ?? parked?.isStuck) return slot;
    return new Promise(resolve => {
      const waiter: Waiter = given => {
        deadline.cancel();
        resolve(given);
      };
      const limit = origin === TOPICS ? TOPIC_SLOT_WAIT_MS : SLOT_WAIT_MS;
      const deadline = new Deadline(limit, () => {
        this.limits.stopWaiting(origin, waiter);
        this.resume(origin).isStuck = !this.limits.hasRoom(origin);
        resolve(undefined);
      });
      this.limits.wait(origin, waiter);
    });
  }

  /** Unparks an origin's deliveries as slots come free, until none is left. */
  private resume(origin: string): ParkedOrigin {
    let parked = this.origins.get(origin);
    if (!parked) {
      parked = {reserved: new Map(), isStuck: false};
      this.origins.set(origin, parked);
      void this.unparkAll(origin, parked);
    }
    return parked;
  }

  private async unparkAll(origin: string, parked: ParkedOrigin): Promise<void> {
    const {limits} = this;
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
      if ((await this.parking.unpark(origin, count)) < count) break;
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
