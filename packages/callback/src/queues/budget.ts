import {DeliveryRecord, originOfRecord, sizeOf} from '../deliveries/record';
import {callbackError} from '../errors';

const OVERDRAFT = 0.1;

interface Usage {
  count: number;
  bytes: number;
}

/** The part of the budget that one delivery holds. */
export interface Reservation {
  origin: string;
  size: number;
}

/**
 * Bounds the unfinished deliveries that this process keeps in memory. Origins that
 * hold few may go a tenth past the limits, so that one origin's pile-up does not
 * get the others' deliveries refused.
 */
export class MemoryBudget {
  private readonly total: Usage = {count: 0, bytes: 0};
  private readonly origins = new Map<string, Usage>();
  private refusing = false;

  constructor(
    private readonly limits: {maxPending: number; maxBytes: number},
  ) {}

  get full(): boolean {
    return this.refusing || this.total.count >= this.limits.maxPending;
  }

  /** Throws when there is no room. */
  take(record: DeliveryRecord): Reservation {
    const {maxPending, maxBytes} = this.limits;
    const {total} = this;
    const origin = originOfRecord(record);
    const own = this.origins.get(origin) ?? {count: 0, bytes: 0};
    const size = sizeOf(record);
    if (!fits(total.bytes + size, own.bytes + size, maxBytes)) {
      this.refuse(record, `maxBytes is ${maxBytes}`);
    }
    if (!fits(total.count + 1, own.count + 1, maxPending)) {
      this.refuse(record, `maxPending is ${maxPending}`);
    }
    if (own.count++ === 0) this.origins.set(origin, own);
    own.bytes += size;
    total.count++;
    total.bytes += size;
    return {origin, size};
  }

  release({origin, size}: Reservation): void {
    const own = this.origins.get(origin)!;
    if (--own.count === 0) this.origins.delete(origin);
    own.bytes -= size;
    this.total.count--;
    this.total.bytes -= size;
    if (this.total.bytes <= this.limits.maxBytes) this.refusing = false;
  }

  private refuse({name}: DeliveryRecord, limit: string): never {
    // With nothing held, the queue is not full: this one delivery is too large.
    this.refusing = this.total.count > 0;
    throw callbackError(
      'QUEUE_FULL',
      `There is no room for the callback "${name}": ${limit}`,
    );
  }
}

function fits(total: number, own: number, limit: number): boolean {
  return total <= limit || total + own <= limit * (1 + OVERDRAFT);
}
