import {DeliveryRecord} from '../deliveries/record';
import {DeliveryStatus} from '../deliveries/types';

export const QUEUE_URL_SCHEMES = ['redis', 'rediss', 'postgres', 'postgresql'];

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

export interface ListedDelivery {
  record: DeliveryRecord;
  status: DeliveryStatus;
}

/**
 * A due delivery, which belongs to this process until one of these methods is
 * called. None rejects: a queue that cannot store the outcome offers it again.
 */
export interface Lease {
  record: DeliveryRecord;
  origin: string;
  /**
   * Stores the attempt that has been added to `record`. A pending delivery is
   * due at that attempt's `retryAt`. Gives false if it was not stored.
   */
  settle(status: DeliveryStatus): Promise<boolean>;
  /** Gives it back untried. */
  putBack(): Promise<void>;
  /** Gives it back untried, to wait on the server until its origin is unparked. */
  park?(): Promise<void>;
}

/** What a queue offers its due deliveries to. */
export interface Consumer {
  /** Settles the lease. Never rejects. */
  take(lease: Lease): Promise<void>;
  /** Whether a delivery to the origin would have to wait. */
  isBusy(origin: string): boolean;
  /** Is called, repeatedly, while the origin has parked deliveries. */
  onParked(origin: string): void;
}

/** Keeps deliveries, and offers each when it is due. */
export interface DeliveryQueue {
  /** Why the queue cannot offer deliveries, while it cannot. */
  readonly problem?: string;
  open(consumer: Consumer): Promise<void>;

  /** Lists one page, by `statuses` in their order, and the latest of each first. */
  list(
    statuses: DeliveryStatus[],
    offset: number,
    limit: number,
  ): Promise<ListedDelivery[]>;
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

/** A queue on a server, which instances share. A `DeliveryBuffer` writes to it. */
export interface SharedQueue extends DeliveryQueue {
  /** While it is false, `add` sends nothing. */
  readonly connected: boolean;
  /** Resolves once all are stored. Adding one again changes nothing. */
  add(records: DeliveryRecord[]): Promise<void>;
  /**
   * Makes up to `count` of an origin's parked deliveries due, for any process,
   * and gives how many. Never rejects.
   */
  unpark(origin: string, count: number): Promise<number>;
}
