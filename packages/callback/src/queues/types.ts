import {DeliveryRecord} from '../deliveries/record';
import {DeliveryWorker} from '../service/delivery-worker';
import {Delivery, DeliveryStatus} from '../service/types';

/** Selects deliveries by `statuses` in their order, and the latest of each first. */
export interface Page {
  statuses: DeliveryStatus[];
  offset: number;
  limit: number;
}

/**
 * A due delivery, which belongs to this process until one of these methods is
 * called. Neither rejects: a queue that cannot store the outcome offers it again.
 */
export interface Lease {
  record: DeliveryRecord;
  /**
   * Stores the attempt that has been added to `record`. A pending delivery is
   * due at that attempt's `retryAt`. Returns false if it was not stored.
   */
  settle(status: DeliveryStatus): Promise<boolean>;
  /** Gives the delivery back untried. */
  putBack(): Promise<void>;
}

/** Keeps deliveries, and offers each to a worker when it is due. */
export interface DeliveryQueue {
  /** Why the queue cannot offer deliveries, while it cannot. */
  readonly problem?: string;
  open(worker: DeliveryWorker): Promise<void>;
  /** Takes a new delivery. Throws `QUEUE_FULL` at once if it cannot. */
  put(record: DeliveryRecord): Promise<void>;
  list(page: Page): Promise<Delivery[]>;
  /** Makes a dead delivery due. Returns false if no dead one has this id. */
  revive(id: string): Promise<boolean>;
  /**
   * Offers nothing more until it is opened again; the rest still works.
   * Resolves once every lease is settled.
   */
  pause(): Promise<void>;
  /** Closes every socket and timer at once, without waiting for a server. */
  close(): Promise<void>;
}
