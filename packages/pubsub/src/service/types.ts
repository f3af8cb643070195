import type {Duration} from '@loopwire/core';
import type {
  Engine,
  EventEmitterLike,
  History,
  Packet,
  QoS,
} from '../engines/types';
import type {Ajv} from '../schemas/types';

/** A message, as a subscriber receives it. */
export interface Message<T = unknown> {
  /** Identifies the message. Where replay works, it is a value for `since`. */
  id: string;
  /** The topic on which it was published. */
  topic: string;
  /** The decoded values of the filter's `{name}` levels. */
  params: Record<string, string>;
  /** The publisher's headers. They are empty on MQTT 3.1.1. */
  headers: Record<string, string>;
  /** When it was published or, where the publisher did not say, received. */
  time: Date;
  /** The subscriber's own copy: a string, a `Buffer`, or a value from JSON. */
  payload: T;
}

/** Handles one message. It fails by throwing or rejecting. */
export type MessageHandler<T = unknown> = (
  payload: T,
  message: Message<T>,
) => unknown;

/** Allows an action by returning `true`. `context` is the call's `context` option. */
export type Authorize = (
  action: 'publish' | 'subscribe',
  topic: string,
  context: unknown,
) => boolean | Promise<boolean>;

/** The subscriptions without a group, as a log sees them. */
export interface LogSubscribers {
  isEmpty(): boolean;
  wants(topic: string): boolean;
  /** Hands a packet, once, to each subscriber that matches. */
  deliver(packet: Packet): void;
}

/** Keeps what is published, so that `since` works on any engine. */
export interface MessageLog extends History {
  /**
   * Stores a packet before the engine gets it, and gives the id that it will
   * carry. Calls resolve in the order that they were made.
   */
  append(packet: Packet): Promise<string>;
  /** `report` takes the failures of background work. */
  start?(
    report: (error: unknown) => void,
    subscribers: LogSubscribers,
  ): void | Promise<void>;
  /**
   * Takes each packet from the broker. The log delivers those that it stores, in
   * its own order, and calls `pass` for any other.
   */
  receive?(packet: Packet, pass: () => void): void;
  /** Is awaited before a subscriber joins, so that it gets nothing older. */
  sync?(): Promise<void>;
  close?(): void | Promise<void>;
}

/** Picks an engine and sets it up. With none of these it is in process. */
export interface EngineOptions {
  /** `mqtt://`, `ws://`, `redis://` or `amqp://`, or their TLS forms. */
  url?: string;
  /** An engine of your own. */
  engine?: Engine;
  /** An MQTT.js or ioredis client. It is borrowed, and never closed. */
  client?: object;
  /** In process: hears what is published, and what it emits is delivered. */
  eventEmitter?: EventEmitterLike;
  /** Prefixes Redis keys, queue names and reply topics. Default `loopwire`. */
  namespace?: string;
  /** AMQP: the durable topic exchange. Default `loopback`. */
  exchange?: string;
  /** MQTT: 5 (the default), or 4 for MQTT 3.1.1. */
  protocolVersion?: 4 | 5;
  /** Messages kept for replay: 1,000 in process, about 100,000 on Redis. */
  maxHistory?: number;
  /** Redis: about how many bytes are kept for replay. Default 256 MiB. */
  maxHistoryBytes?: number;
  /** Redis: when a silent member's messages go to another. Default 30 s. */
  claimAfter?: Duration;
  /** Passed to the client library, for settings such as TLS certificates. */
  connectOptions?: object;
}

/** The options of `new PubSubService()`. */
export interface PubSubServiceOptions extends EngineOptions {
  /** Sends the topics of a filter to another engine. The first match wins. */
  routes?: Record<string, string | Engine | EngineOptions>;
  /** @internal The component makes it from a repository. */
  log?: MessageLog;
  /** @internal The component gives the application's. */
  createAjv?: () => Ajv;
  /** Is asked before each publish, request and subscription. Default: allows all. */
  authorize?: Authorize;
  /** The time limit for one operation. Default 10 s. */
  timeout?: Duration;
  /** How long `close()` waits for handlers and publishes. Default 10 s. */
  drainTimeout?: Duration;
  /** How often a quiet connection is checked. Default 15 s. */
  heartbeat?: Duration;
  /** Delays between a group's attempts. Default 100 ms, 1 s and 5 s. */
  retry?: Duration[];
  /** The most bytes in one body. Default 1 MiB. */
  maxPayloadBytes?: number;
  /** The most messages that may wait for one subscriber. Default 10,000. */
  maxBuffer?: number;
  /** The most publishes, or requests, that may await an answer. Default 100,000. */
  maxPending?: number;
  /** The most subscriptions that may be open. Default 100,000. */
  maxSubscriptions?: number;
  /** How many of its newest dead letters each group keeps. Default 10,000. */
  maxDeadLetters?: number;
}

/** The options of `PubSubService.publish()`. */
export interface PublishOptions {
  /** Text that travels beside the payload, up to 16 KiB in all. */
  headers?: Record<string, string>;
  /** The media type of a string or bytes, which are then sent as they are. */
  contentType?: string;
  /** MQTT's quality of service. Default 1. */
  qos?: QoS;
  /** MQTT: the broker keeps it for later subscribers. */
  retain?: boolean;
  /** Rejects with `UNROUTED` where the broker says that nobody took it. */
  mandatory?: boolean;
  /** Is passed to `authorize`. */
  context?: unknown;
}

/** The options of `PubSubService.request()`. */
export interface RequestOptions extends Omit<
  PublishOptions,
  'retain' | 'mandatory'
> {
  /** How long to wait for the reply. Default: the service's `timeout`. */
  timeout?: Duration;
  /** Rejects the request with the signal's reason. */
  signal?: AbortSignal;
}

/** What a full buffer does: end the subscription, or drop a message. */
export type Overflow = 'error' | 'drop-oldest' | 'drop-newest';

/** The options of `asyncIterator()` and `messages()`. */
export interface IteratorOptions {
  /** Subscribers with the same group and filter share the work. */
  group?: string;
  /** The exact name of the group's queue, on AMQP. Implies a group. */
  queue?: string;
  /** Refuses an engine on which the group would lose messages with a process. */
  durable?: boolean;
  /** Messages that a member holds at once. Default: 16, or 2 × concurrency. */
  prefetch?: number;
  /** Unanswered deliveries, as in crashes, that make a dead letter. Default 5. */
  maxDeliveries?: number;
  /** How many dead letters the group keeps. Default: the service's `maxDeadLetters`. */
  maxDeadLetters?: number;
  /**
   * A template over the filter's parameters, such as `'{id}'`. The group handles
   * one key's messages one at a time, in the order published, across members,
   * retries and crashes. Other keys go on meanwhile, up to `concurrency`.
   */
  orderBy?: string;
  /** Replays after this message id, or from this time, and then goes live. */
  since?: string | number | Date;
  /** Ends the subscription. */
  signal?: AbortSignal;
  /** MQTT's quality of service. Default 1. */
  qos?: QoS;
  /** The most messages that may wait. Default: the service's `maxBuffer`. */
  maxBuffer?: number;
  /** Applies past `maxBuffer`. Default: `drop-oldest`, or `error` for iterators. */
  overflow?: Overflow;
  /**
   * Called when a subscriber without a group may have missed messages: after
   * an outage that nothing replays, when its buffer has dropped one, or when
   * `since` is a time from before a restart that may have emptied the history.
   */
  onGap?: () => void;
  /**
   * A model class or a JSON schema. A payload that does not fit is not handled
   * or retried. With a model class, one that fits becomes an instance of it.
   */
  schema?: Function | object;
  /** Gives each body as a `Buffer`, whatever its content type. */
  raw?: boolean;
  /** Resolves even while the broker is unreachable, and subscribes later. */
  defer?: boolean;
  /** Is passed to `authorize`. */
  context?: unknown;
}

/** The options of `PubSubService.subscribe()`. */
export interface SubscribeOptions extends IteratorOptions {
  /** Handlers that run at once. Default 1, which keeps the order. */
  concurrency?: number;
  /**
   * Delays between attempts. After the last attempt the message is a dead
   * letter. Default: the service's `retry` in a group, and otherwise none.
   */
  retry?: Duration[];
}

/** The options of `respond()`, in which `concurrency` is 100 by default. */
export type RespondOptions = Omit<SubscribeOptions, 'since' | 'retry'>;

/** An iterator over a subscription. Leaving a `for await` loop unsubscribes. */
export interface PubSubIterator<T> extends AsyncIterableIterator<T> {
  /** Resolves once the broker has acknowledged the subscription. */
  readonly ready: Promise<void>;
  /** Unsubscribes. */
  return(): Promise<IteratorResult<T>>;
  /** Unsubscribes, and rejects with the error. */
  throw(error?: unknown): Promise<IteratorResult<T>>;
  /** Returns this iterator. */
  [Symbol.asyncIterator](): PubSubIterator<T>;
}

/** One item of `groups()`: how a group stands at its broker. */
export interface GroupStatus {
  /** The group's name. */
  group: string;
  /** The topics that it takes, with `+` in place of each `{name}`. */
  filter: string;
  /** Its members, in all processes. */
  members: number;
  /** The messages that it has not acknowledged, with those that members hold. */
  waiting: number;
  /** How long the oldest of those has waited, or 0. */
  oldestSeconds: number;
  /** How many dead letters it keeps. */
  deadLetters: number;
  /**
   * AMQP: is present if a client did not answer. The counts then leave out what
   * that one holds, and `oldestSeconds` is an upper bound.
   */
  partial?: true;
}

/** A message that a group has given up, and keeps. */
export interface DeadLetter {
  /** The id to pass to `redeliver` or `discard`. It is not the message's. */
  id: string;
  /** The name of the group that gave it up. */
  group: string;
  /** That group's filter, as `groups()` gives it. */
  filter: string;
  /** The message. A payload that cannot be decoded is a `Buffer`. */
  message: Message;
  /** Why the last attempt failed. */
  error: {code?: string; message: string};
  /** How often it was tried. */
  attempts: number;
  /** When the group gave it up. */
  failedAt: Date;
}

/** The options of `deadLetters()`. */
export interface DeadLetterQuery {
  /** Lists only the groups with this name. Default: all. */
  group?: string;
  /** The most to give, up to 1,000. Default 100. */
  limit?: number;
  /** How many to skip. Default 0. */
  offset?: number;
}

/** The result of `stats()`. The last four are current sizes; the rest are totals. */
export interface PubSubStats {
  /** Messages and requests that an engine accepted. */
  published: number;
  /** Messages handed to a handler or read from an iterator. */
  delivered: number;
  /** Messages that a subscriber lost to a full buffer or a time limit. */
  dropped: number;
  /** Messages that this service published and, as the broker says, nobody took. */
  unrouted: number;
  /** Messages that the broker removed from a group's backlog, unhandled. */
  trimmed: number;
  /** Repeated attempts of handlers. */
  retries: number;
  /** Dead letters that were published. */
  deadLetters: number;
  /** Errors that were reported as `failure`. */
  failures: number;
  /** Connections that replaced a lost one. */
  reconnects: number;
  /** Open subscriptions. */
  subscriptions: number;
  /** Distinct filters, and group members, on the engines. */
  brokerSubscriptions: number;
  /** Messages that wait for a subscriber. */
  buffered: number;
  /** Operations and requests that wait for an answer. */
  pending: number;
}
