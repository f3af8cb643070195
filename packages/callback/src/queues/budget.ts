import {DeliveryRecord, originOfRecord, sizeOf} from '../deliveries/record';
import {callbackError} from '../errors';
import {QueueSettings} from './types';

const OVERDRAFT = 0.1;

/**
 * Lists and bounds the unfinished deliveries that only this process has. Origins
 * that hold few may go a tenth past the limits, so that one origin's pile-up does
 * not get the others' deliveries refused.
 */
export class MemoryBudget {
  readonly held = new Map<DeliveryRecord, {origin: string; size: number}>();
  private readonly origins = new Map<string, {count: number; bytes: number}>();
  private bytes = 0;
  private refusing = false;

  constructor(private readonly settings: QueueSettings) {}

  get full(): boolean {
    return this.refusing || this.held.size >= this.settings.maxPending;
  }

  /** Throws when there is no room. */
  take(record: DeliveryRecord): void {
    const {maxPending, maxBytes} = this.settings;
    const origin = originOfRecord(record);
    const own = this.origins.get(origin) ?? {count: 0, bytes: 0};
    const size = sizeOf(record);
    if (!fits(this.bytes + size, own.bytes + size, maxBytes)) {
      this.refuse(record, `maxBytes is ${maxBytes}`);
    }
    if (!fits(this.held.size + 1, own.count + 1, maxPending)) {
      this.refuse(record, `maxPending is ${maxPending}`);
    }
    if (own.count++ === 0) this.origins.set(origin, own);
    own.bytes += size;
    this.bytes += size;
    this.held.set(record, {origin, size});
  }

  /** Frees the delivery's share, and returns its origin and size. */
  release(record: DeliveryRecord): {origin: string; size: number} {
    const held = this.held.get(record)!;
    const own = this.origins.get(held.origin)!;
    if (--own.count === 0) this.origins.delete(held.origin);
    own.bytes -= held.size;
    this.bytes -= held.size;
    this.held.delete(record);
    if (this.bytes <= this.settings.maxBytes) this.refusing = false;
    return held;
  }

  private refuse({name}: DeliveryRecord, limit: string): never {
    // With nothing held, the queue is not full: this one delivery is too large.
    this.refusing = this.held.size > 0;
    throw callbackError(
      'QUEUE_FULL',
      `There is no room for the callback "${name}": ${limit}`,
    );
  }
}

function fits(total: number, own: number, limit: number): boolean {
  return total <= limit || total + own <= limit * (1 + OVERDRAFT);
}
