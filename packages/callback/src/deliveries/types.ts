/** How a callback travels: as an HTTP request, or as a pubsub message. */
export type CallbackTransport = 'webhook' | 'topic';

/** `pending`: waiting, under way or due for a retry. `dead`: given up. */
export type DeliveryStatus = 'pending' | 'delivered' | 'dead';

/** One try at a delivery. */
export interface DeliveryAttempt {
  /** Counts from 1, and goes on counting after `redeliver`. */
  number: number;
  /** When the attempt began. */
  startedAt: Date;
  /** How long it took, in seconds. */
  duration: number;
  /** The receiver's answer, if there was one. */
  statusCode?: number;
  /** Absent when the attempt succeeded. */
  error?: {code: string; message: string};
  /** When the next attempt is due, if there is to be one. */
  retryAt?: Date;
}

/** One callback on its way to a URL or a topic. */
export interface Delivery {
  /** Also the `webhook-id` header of every attempt. */
  id: string;
  /** The callback's name. */
  name: string;
  /** Whether `target` is a URL or a topic. */
  transport: CallbackTransport;
  /** The URL or the topic. */
  target: string;
  /** The HTTP method, in lower case. */
  method: string;
  /** The headers that were given, without credentials or the signature. */
  headers: Record<string, string>;
  /** The value that is sent. */
  payload: unknown;
  /** How far the delivery has got. */
  status: DeliveryStatus;
  /** When `send` was called. */
  createdAt: Date;
  /** The last 101 attempts, the oldest first. */
  attempts: DeliveryAttempt[];
}
