import {Delivery, DeliveryRecord, DeliveryStatus} from '../deliveries/record';

export const URL_SCHEMES = ['redis', 'rediss', 'postgres', 'postgresql'];

/** The service's options that a queue reads. Durations are milliseconds. */
export interface QueueSettings {
  url?: string;
  client?: object;
  namespace: string;
  concurrency: number;
  maxActive: number;
  maxPending: number;
  maxBytes: number;
  maxDelivered: number;
  maxDead: number;
  lockDuration: number;
}

/** Selects deliveries by `statuses` in their order, and the latest of each first. */
export interface Page {
  statuses: DeliveryStatus[];
  offset: number;
  limit: number;
}

/**
 * A due delivery, which belongs to this process until one of these methods is
 * called. None rejects: a queue that cannot store the outcome offers it again.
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
  /** Gives the delivery back untried, to wait on the server until `unpark`. */
  park?(): Promise<void>;
}

/** What a queue offers its due deliveries to. */
export interface Consumer {
  /** Ends the lease, with an attempt or without. Never rejects. */
  take(lease: Lease, origin: string): Promise<void>;
  /** Whether a delivery to the origin would have to wait. */
  isBusy(origin: string): boolean;
  /** Is called, repeatedly, while the origin has parked deliveries. */
  onParked(origin: string): void;
}

/** Keeps deliveries, and offers each to a consumer when it is due. */
export interface DeliveryQueue {
  /** Why the queue cannot offer deliveries, while it cannot. */
  readonly problem?: string;
  open(consumer: Consumer): Promise<void>;
  /** Makes up to `count` parked deliveries due. Returns how many; never rejects. */
  unpark?(origin: string, count: number): Promise<number>;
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
