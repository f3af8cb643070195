import type {Duration} from '@loopwire/core';
import type {LookupFunction} from 'node:net';
import {Delivery, DeliveryAttempt, DeliveryStatus} from '../deliveries/record';
import type {WebhookSecret} from '../webhooks/signature';

/** What `CallbackService.send` takes. Give either a `url` or a `topic`. */
export type DeliveryRequest = (
  {url: string; topic?: undefined} | {topic: string; url?: undefined}
) & {
  name?: string;
  method?: string;
  headers?: Record<string, string>;
  payload?: unknown;
};

/** Selects a page for `CallbackService.deliveries`. */
export interface DeliveryFilter {
  /** Lists only deliveries with this status. */
  status?: DeliveryStatus;
  /** The size of the page. Default 100, at most 1,000. */
  limit?: number;
  /** How many deliveries to skip. Default 0. */
  offset?: number;
}

/** A function that is asked at each attempt of a delivery. */
type PerDelivery<T> = (delivery: Delivery) => T | Promise<T>;

/** The options of `new CallbackService()`. */
export interface CallbackServiceOptions {
  /** A Redis or PostgreSQL URL. Without it the queue is in process. */
  url?: string;
  /** An ioredis client whose settings are copied, in place of `url`. */
  client?: {duplicate(): unknown};
  /** Instances with the same namespace share a queue. Default `loopwire`. */
  namespace?: string;
  /** Signs webhooks. Without it they are sent unsigned, with a warning. */
  secret?: WebhookSecret | PerDelivery<WebhookSecret | undefined>;
  /** Returns headers, such as `Authorization`, at each attempt. They are not stored. */
  credentials?: PerDelivery<Record<string, string> | undefined>;
  /** The delays between attempts. Text has commas. Default: 9 delays, over 3 days. */
  retry?: readonly Duration[] | string;
  /** The longest `Retry-After` that is honoured. Default 1 h. */
  maxRetryAfter?: Duration;
  /** The time limit for one attempt. Default 15 s. */
  timeout?: Duration;
  /** Private hosts, addresses and CIDR ranges that webhooks may reach. */
  allow?: string | readonly string[];
  /** Resolves receivers' names, in place of `dns.lookup`. */
  lookup?: LookupFunction;
  /** For receivers with a private certificate authority, or that require mutual TLS. */
  tls?: {
    ca?: string | Buffer | (string | Buffer)[];
    cert?: string | Buffer;
    key?: string | Buffer;
  };
  /** This process's concurrent attempts to one origin. Default 16. */
  concurrency?: number;
  /** This process's concurrent attempts to all destinations. Default 512. */
  maxActive?: number;
  /** The most unfinished deliveries that only this process has. Default 10,000. */
  maxPending?: number;
  /** The most bytes of those, and of each in-process history. Default 64 MiB. */
  maxBytes?: number;
  /** The size limit for one payload. Default 1 MiB. */
  maxPayloadBytes?: number;
  /** Delivered deliveries that are kept for `deliveries()`. Default 1,000. */
  maxDelivered?: number;
  /** Dead deliveries that are kept for `redeliver()`. Default 10,000. */
  maxDead?: number;
  /** How long `send` waits for the queue's server before it buffers. Default 2 s. */
  queueTimeout?: Duration;
  /** How long a silent instance keeps the deliveries that it took. Default 15 s. */
  lockDuration?: Duration;
  /** The time limit for `close()`. Default 10 s. */
  drainTimeout?: Duration;
  /** Publishes topic callbacks. The component passes pubsub's publish action. */
  publish?: (
    topic: string,
    payload: unknown,
    options?: {headers?: Record<string, string>},
  ) => unknown;
}

/** What `CallbackService.stats()` returns. It counts for this process only. */
export interface CallbackStats {
  /** Deliveries that `send` has taken. */
  accepted: number;
  /** Refused because `maxPending` or `maxBytes` was reached. */
  dropped: number;
  /** Attempts that have ended, either way. */
  attempts: number;
  /** Failed attempts that are to be followed by another. */
  retries: number;
  /** Deliveries that arrived. */
  delivered: number;
  /** Deliveries that became dead. */
  abandoned: number;
  /** Attempts under way. */
  active: number;
  /** Unfinished deliveries that only this process has: what a crash loses. */
  inMemory: number;
}

/** The events of `CallbackService`, with their listeners' arguments. */
export interface CallbackEvents {
  /** `send` has taken a delivery. */
  accepted: [delivery: Delivery];
  /** An attempt has ended, either way. */
  attempt: [delivery: Delivery, attempt: DeliveryAttempt];
  /** A delivery has arrived. */
  delivered: [delivery: Delivery];
  /** A delivery's last attempt has failed. */
  dead: [delivery: Delivery];
  /** Something failed that no caller was waiting for. */
  failure: [error: Error, detail: object];
  /** How long a `send` or an `attempt` took. */
  timing: [operation: string, seconds: number];
}
