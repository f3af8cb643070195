/** MQTT's quality of service: at most once, at least once, or exactly once. */
export type QoS = 0 | 1 | 2;

/** What an engine can do. Asking it for anything else is an error. */
export interface Capabilities {
  /** Headers, the content type, the id and the time travel with the body. */
  headers: boolean;
  /** Members of a `group` share the work. */
  groups: boolean;
  /** A message that one member leaves unacknowledged goes to another. */
  redelivery: boolean;
  /** A group keeps its messages while it has no member. */
  durable: boolean;
  /** The `since` option works without a `log`. */
  replay: boolean;
  /** `request()` and `respond()` work. */
  requests: boolean;
  /** The `qos` option works. */
  qos: boolean;
  /** The broker can keep a topic's last message for later subscribers. */
  retain: boolean;
  /** The broker says when nobody took a message. */
  mandatory?: boolean;
  /** The `orderBy` option works. */
  ordering?: boolean;
  /** `groups()` works, and groups keep their dead letters. */
  inspection?: boolean;
}

/** A message as an engine carries it. */
export interface Packet {
  /** The topic that it was published on. */
  topic: string;
  /** The encoded payload. A string is sent as UTF-8. */
  readonly body: Buffer | string;
  /** The media type of the body. */
  contentType?: string;
  /** The message's id. An engine with `replay` gives one to a packet without. */
  id?: string;
  /** When it was published, in milliseconds since 1970. */
  time?: number;
  /** The publisher's headers. */
  headers?: Record<string, string>;
  /** On a request: the address that the requester's `inbox()` gave. */
  replyTo?: string;
  /** Matches a reply to its request. */
  correlationId?: string | Buffer;
  /** Whether the broker had kept it from before the subscription. */
  retained?: boolean;
}

/** How an engine is to publish one packet. */
export interface SendOptions {
  /** The quality of service, for an engine with `qos`. */
  qos?: QoS;
  /** Asks the broker to keep it for later subscribers, for an engine with `retain`. */
  retain?: boolean;
  /** Asks an engine with `mandatory` to reject with `UNROUTED` if nobody takes it. */
  mandatory?: boolean;
  /**
   * The packet takes the place of a group's message, as a dead letter does.
   * Sending it frees room, so it is not held back while the broker is blocked.
   * @internal
   */
  replaces?: boolean;
  /**
   * Marks a request, and gives the milliseconds after which nobody waits for
   * the reply. A request need not be stored or confirmed.
   */
  ttl?: number;
}

/** Earlier messages, in the order that they were published. */
export interface History {
  /**
   * Gives the packets after an id, or from a time on, up to the present. The
   * first step throws `SINCE_EXPIRED` when some of them are no longer kept.
   * It may leave out the topics that `wants` refuses.
   */
  read(
    since: string | Date,
    wants?: (topic: string) => boolean,
  ): AsyncIterable<Packet>;
  /** The time of a restart that may have emptied the history. `read` may set it. */
  readonly startedAt?: number;
  /** Whether the message with the id `a` is known to be `b` or older. */
  isUpTo?(a: string, b: string): boolean;
}

/** Tells one group from another. */
export interface GroupAddress {
  /** The group's name. */
  group: string;
  /** The topics that the group takes. It has `+` in place of each `{name}`. */
  filter: string;
  /** The user's own name for the group's queue. */
  queue?: string;
}

/** Describes one member of a group to an engine. */
export interface GroupSpec extends GroupAddress {
  /** An id that is unique to this member, and the same after a reconnection. */
  member: string;
  /** The most packets that may be unsettled at once. */
  prefetch: number;
  /**
   * The user has not chosen `prefetch`, so an engine whose broker may drop a
   * backlog can read further ahead, and keep the rest itself.
   */
  readAhead?: boolean;
  /** How many handlers run at once. With 1, the subscriber relies on the order. */
  concurrency?: number;
  /** After this many unanswered deliveries, the service makes a dead letter. */
  maxDeliveries?: number;
  /** The quality of service, for an engine with `qos`. */
  qos?: QoS;
  /**
   * With `ordering`: the indexes of the topic levels that make a packet's key.
   * The group must get no packet until all earlier ones of its key are acknowledged.
   */
  orderBy?: number[];
}

/**
 * Acknowledges a packet (true), or hands it back (false). Either is an answer,
 * so neither adds to its unanswered deliveries. It never throws.
 */
export type Settle = (done: boolean) => void;

/** The service's side of one group member, which the engine calls. */
export interface GroupListener {
  /**
   * Takes a packet. `unanswered` is how often it was handed out before and never
   * settled. The service acknowledges any packet that is outside the filter.
   *
   * `isHeld` gives false once the broker may have given the packet to another
   * member. The service then begins no further attempt, and hands it back.
   */
  deliver(
    packet: Packet,
    settle: Settle,
    unanswered?: number,
    isHeld?: () => boolean,
  ): void;
  /** Has the service hand back the packets that no handler has begun. */
  returnUnstarted?(): void;
  /**
   * Gives a "suspect" a turn by itself. A suspect is a packet with unanswered
   * deliveries, which may be what crashed an earlier process.
   *
   * The service calls `take` once a packet can be handled with no other beside
   * it. `take` fetches at most one from the broker, and delivers it. The promise
   * resolves when that packet is settled, or its handler's time is up. Once the
   * member has stopped, it resolves without calling `take`.
   */
  isolate?(take: () => Promise<void>): Promise<void>;
  /** Reports that the consumer has ended by itself. The service makes another. */
  lost(error: unknown): void;
}

/** The engine's side of one group member, which the service calls. */
export interface Consumer {
  /** Stops taking packets. Those already delivered can still be settled. */
  stop(): Promise<void>;
  /** Frees the consumer. It follows `stop()`, once the packets are settled. */
  close(): Promise<void>;
  /**
   * With `ordering`: lets the member hold this many packets beyond `prefetch`.
   * They wait for a retry, and must not keep other keys waiting.
   */
  setExtraRoom?(packets: number): void;
}

/** How a group stands at its broker. */
export interface GroupState extends GroupAddress {
  /** How many members it has, in all processes. */
  members: number;
  /** How many packets it has not acknowledged. */
  waiting: number;
  /** How long the oldest of those has waited, or 0. */
  oldestSeconds: number;
  /** How many dead letters it keeps. */
  deadLetters: number;
  /** Is true if a client did not answer, so that the counts may be too low. */
  partial?: boolean;
}

/** A dead letter as an engine keeps it. */
export interface KeptLetter {
  /** Letters and digits that are unique within the group. */
  id: string;
  /** The message that failed. */
  packet: Packet;
  /** What the service says about the failure, as JSON text. */
  failure: string;
}

/** Shows the groups of one namespace, and keeps their dead letters. */
export interface GroupInspector {
  /** Gives every group. Its cost must not grow with their backlogs. */
  groups(): Promise<GroupState[]>;
  /** Adds a dead letter, and drops the group's oldest ones beyond `max`. */
  keep(group: GroupAddress, letter: KeptLetter, max: number): Promise<void>;
  /** Gives some of a group's dead letters, oldest first. */
  list(
    group: GroupAddress,
    offset: number,
    limit: number,
  ): Promise<KeptLetter[]>;
  /**
   * Removes a dead letter, and with `redeliver` adds its packet to that group's
   * backlog. Gives false if there is none with this id. Rejects with `UNROUTED`,
   * and keeps the letter, if the group can no longer take a packet.
   */
  remove(group: GroupAddress, id: string, redeliver: boolean): Promise<boolean>;
}

/** The service, as one connection sees it. */
export interface EngineHost {
  /** Goes into the names of the keys, queues and groups that the engine makes. */
  readonly namespace: string;
  /** Milliseconds between checks that a quiet connection is alive. */
  readonly heartbeat: number;
  /** Whether this connection replaces one that was lost. */
  readonly resumed: boolean;
  /** When it aborts, the engine must drop its sockets and timers at once. */
  readonly signal: AbortSignal;
  /**
   * Takes each packet once, in order. Where a broker sends a copy for each
   * matching filter, `filter` says which copy this is.
   */
  receive(packet: Packet, filter?: string): void;
  /** Takes a packet that was sent to the address from `inbox()`. */
  receiveReply(packet: Packet): void;
  /** Reports that the connection is of no more use. The service makes another. */
  lost(error: unknown): void;
  /** Reports a failure that the connection has survived. */
  report(error: unknown): void;
  /** Reports that subscribers without a group may have missed packets. */
  missed(): void;
  /**
   * Reports why the broker takes no messages or, without a reason, that it takes
   * them again. Meanwhile health is `down`, and the service holds publishes back.
   */
  blocked?(reason?: string): void;
  /** Adds to `stats()`: messages that nobody took, or that a group lost. */
  count?(what: 'unrouted' | 'trimmed', messages: number): void;
  /** Whether a subscriber without a group would take this topic. */
  wants?(topic: string): boolean;
}

// The service passes every member. They are optional for engines that wrap one.
export type ServiceHost = Required<EngineHost>;
export type ServiceListener = Required<GroupListener>;

/**
 * One connection to a broker. It has no time limits and never reconnects: the
 * service does both. A call rejects with a `LoopwireError` when trying again
 * would not help, and a publish with `REFUSED` only if it has reached nobody.
 */
export interface EngineConnection {
  /** Resolves when the broker has accepted the packet. Keeps the order of calls. */
  publish(packet: Packet, options: SendOptions): Promise<void> | void;
  /** Resolves when the broker has acknowledged the filter, which has no `{name}`. */
  subscribe(filter: string, qos?: QoS): Promise<void>;
  /** Undoes `subscribe`. */
  unsubscribe(filter: string): Promise<void>;
  /** With `retain`: gives a filter's retained packets to a later subscriber. */
  rejoin?(
    filter: string,
    qos: QoS | undefined,
    deliver: (packet: Packet) => void,
  ): Promise<void>;
  /** With `groups`: joins one. A member has the same `spec` on each connection. */
  consume?(spec: GroupSpec, listener: GroupListener): Promise<Consumer>;
  /** With `requests`: makes the address for replies. It is called at most once. */
  inbox?(): Promise<string>;
  /** With `requests`: sends a reply to a request's `replyTo`. */
  reply?(address: string, packet: Packet): Promise<void> | void;
  /** With `replay`: the messages that the broker has kept. */
  readonly history?: History;
  /** With `inspection`: the groups and their dead letters. */
  readonly inspector?: GroupInspector;
  /** Closes gracefully. The host's signal aborts afterwards, or at a time limit. */
  close(): Promise<void>;
}

/** A driver that moves bytes to and from one kind of broker. */
export interface Engine {
  /** Names the engine in errors and health reports, as in "Redis". */
  readonly name: string;
  /** What it can do. `connect` may correct this, from what the broker offers. */
  readonly capabilities: Readonly<Capabilities>;
  /** Whether it honours the `queue` option, so that filters can share a queue. */
  readonly namesQueues?: boolean;
  /**
   * Packets never leave the process, so they need no encoding and meet no outage.
   * @internal
   */
  readonly inProcess?: boolean;
  /**
   * A topic in one namespace is not heard in another, even on the same broker.
   * @internal
   */
  readonly separatesNamespaces?: boolean;
  /** Says why the broker cannot take a topic or filter, if it cannot. */
  refuses?(topic: string): string | undefined;
  /** Opens a connection. Rejects with a `LoopwireError` if a retry would not help. */
  connect(host: EngineHost): Promise<EngineConnection>;
}

/** The options that tell a built-in engine where its broker is. */
export interface BrokerSettings {
  url?: string;
  client?: object;
  connectOptions?: object;
}

/** The part of an `EventEmitter` that the in-process engine uses. */
export interface EventEmitterLike {
  /** Adds a listener. The event's name is a topic. */
  on(event: string, listener: (payload: unknown) => void): unknown;
  /** Removes a listener. */
  removeListener(event: string, listener: (payload: unknown) => void): unknown;
  /** Gives an event's listeners, with the wrappers that `once()` adds. */
  rawListeners(event: string): Function[];
}
