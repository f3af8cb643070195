/** MQTT's quality of service. */
export type QoS = 0 | 1 | 2;

/** What an engine can do. Asking for anything else is an error. */
export interface Capabilities {
  /** Headers, the content type, the id and the time travel with the body. */
  headers: boolean;
  /** Members of a `group` share the work. */
  groups: boolean;
  /** What a member leaves unacknowledged goes to another member. */
  redelivery: boolean;
  /** A group keeps its messages while it has no member. */
  durable: boolean;
  /** `since` works without a `log`. */
  replay: boolean;
  /** `request` and `respond` work. */
  requests: boolean;
  qos: boolean;
  retain: boolean;
}

/** A message as an engine carries it. */
export interface Packet {
  topic: string;
  /** Text stands for its UTF-8 bytes. */
  readonly body: Buffer | string;
  contentType?: string;
  /** An engine that has `replay` numbers the packets that come without one. */
  id?: string;
  /** Milliseconds since 1970. */
  time?: number;
  headers?: Record<string, string>;
  /** A requester's `inbox()`. */
  replyTo?: string;
  correlationId?: string | Buffer;
  /** The broker had kept it from before the subscription. */
  retained?: boolean;
}

export interface SendOptions {
  qos?: QoS;
  retain?: boolean;
  /**
   * Marks a request: milliseconds after which nobody waits for the reply. It
   * need not be stored or confirmed.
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
  /** The time of a restart that may have emptied it. `read` may set it. */
  readonly startedAt?: number;
  /** Whether the message with the id `a` is known to be `b` or older. */
  isUpTo?(a: string, b: string): boolean;
}

export interface GroupSpec {
  group: string;
  filter: string;
  /** The user's own name for the group's queue. */
  queue?: string;
  /** Unique to this member, and the same after a reconnection. */
  member: string;
  /** The most packets that may be unsettled at once. */
  prefetch: number;
  qos?: QoS;
}

/** Acknowledges a packet (true), or hands it back (false). Never throws. */
export type Settle = (done: boolean) => void;

export interface GroupListener {
  /** The service acknowledges any packet that is outside the filter. */
  deliver(packet: Packet, settle: Settle): void;
  /** The consumer has ended by itself. The service makes another. */
  lost(error: unknown): void;
}

export interface Consumer {
  /** Takes no more packets. Those delivered can still be settled. */
  stop(): Promise<void>;
  /** Follows `stop()`, once the packets are settled. */
  close(): Promise<void>;
}

/** The service, as one connection sees it. */
export interface EngineHost {
  readonly namespace: string;
  /** Milliseconds between checks that a quiet link is alive. */
  readonly heartbeat: number;
  /** Whether this connection replaces one that was lost. */
  readonly resumed: boolean;
  /** When it aborts, the engine drops its sockets and timers at once. */
  readonly signal: AbortSignal;
  /**
   * Takes each packet once, in order. Where a broker sends a copy for each
   * matching filter, `filter` says which this is.
   */
  receive(packet: Packet, filter?: string): void;
  /** Takes a packet that was sent to `inbox()`. */
  receiveReply(packet: Packet): void;
  /** The connection is of no more use. The service makes another. */
  lost(error: unknown): void;
  /** Tells of a failure that the connection has survived. */
  report(error: unknown): void;
  /** Subscribers without a group may have missed packets. */
  missed(): void;
}

/**
 * One life of a link to a broker. It has no time limits and never reconnects.
 * A call rejects with a `LoopwireError` when trying again would not help.
 */
export interface EngineConnection {
  /** Resolves when the broker has accepted it. Keeps the order of calls. */
  publish(packet: Packet, options: SendOptions): Promise<void> | void;
  /** Resolves when the broker has acknowledged. Filters have no `{name}`. */
  subscribe(filter: string, qos?: QoS): Promise<void>;
  unsubscribe(filter: string): Promise<void>;
  /** With `retain`: gives a later subscriber to a filter what is retained. */
  rejoin?(
    filter: string,
    qos: QoS | undefined,
    deliver: (packet: Packet) => void,
  ): Promise<void>;
  /** With `groups`. */
  consume?(spec: GroupSpec, listener: GroupListener): Promise<Consumer>;
  /** With `requests`: makes the address for replies. Called at most once. */
  inbox?(): Promise<string>;
  /** With `requests`. */
  reply?(address: string, packet: Packet): Promise<void> | void;
  /** With `replay`. */
  readonly history?: History;
  /** Says goodbye. The host's signal aborts afterwards, or at a time limit. */
  close(): Promise<void>;
}

/** Moves bytes to and from one kind of broker. */
export interface Engine {
  readonly name: string;
  readonly capabilities: Readonly<Capabilities>;
  /** Whether it honours `queue`, so that several filters can share one. */
  readonly namesQueues?: boolean;
  /** Says why the broker cannot take a topic or filter, if it cannot. */
  refuses?(topic: string): string | undefined;
  /** Rejects with a `LoopwireError` when trying again would not help. */
  connect(host: EngineHost): Promise<EngineConnection>;
}
