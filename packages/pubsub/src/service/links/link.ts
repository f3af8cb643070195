import type {Health} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {uninstrumented} from '@loopwire/core/tracing';
import debugFactory from 'debug';
import {setMaxListeners} from 'node:events';
import {InProcessEngine} from '../../engines/in-process/in-process.engine';
import {RedisEngine} from '../../engines/redis/redis.engine';
import type {
  Engine,
  EngineConnection,
  Packet,
  ServiceHost,
} from '../../engines/types';
import type {Context} from '../context';
import {
  closedError,
  ignore,
  pubSubError,
  timeoutError,
} from '../../common/errors';
import {asOurs, Calls, isTransient, Operation} from './calls';
import {Feeds} from './feeds';
import type {Attachable, AttachmentHost} from './types';

const debug = debugFactory('loopwire:pubsub:link');

const FIRST_PAUSE = 100;
const LONGEST_PAUSE = 5000;
// So that each restored subscription has a fair part of the time limit.
const RESTORE_BATCH = 100;

export interface LinkListener {
  reply(packet: Packet): void;
  lost(link: Link, error: Error): void;
}

/** Keeps one engine connected, and its subscriptions in place. */
export class Link implements AttachmentHost {
  readonly feeds = new Feeds(this);
  readonly attachments = new Set<Attachable>();
  readonly calls: Calls;
  readonly local: boolean;
  /** Set from when it connects. */
  connection?: EngineConnection;
  /** Set once its subscriptions are restored too. */
  up?: EngineConnection;

  private outage?: Error;
  private blockage?: Error;
  private life?: AbortController;
  private timer?: NodeJS.Timeout;
  private pause = FIRST_PAUSE;
  private upSince = Infinity;
  private resumed = false;
  private closed = false;

  constructor(
    readonly engine: Engine,
    private readonly namespace: string,
    readonly context: Context,
    private readonly listener: LinkListener,
  ) {
    const {timeout} = context.settings;
    this.local = engine instanceof InProcessEngine;
    this.calls = new Calls(timeout, (what, sent) => {
      if (sent) return timeoutError(what, timeout);
      const why = this.problem?.message ?? 'no answer from the broker';
      const message = `${what} could not be sent in ${timeout} ms: ${why}`;
      return pubSubError('UNAVAILABLE', message);
    });
  }

  /**
   * Whether a group may get a message on both links, as two groups of one
   * broker. Only on Redis do namespaces keep topics apart.
   */
  mayMirror(other: Link): boolean {
    return (
      this.engine.name === other.engine.name &&
      this.namespace !== other.namespace &&
      !(this.engine instanceof RedisEngine)
    );
  }

  /** Why nothing can be sent. */
  get problem(): Error | undefined {
    return this.outage ?? this.blockage;
  }

  /** The connection, while it is up and the broker takes messages. */
  get sending(): EngineConnection | undefined {
    return this.blockage ? undefined : this.up;
  }

  health(): Health {
    const {name} = this.engine;
    if (!this.sending && !this.local) {
      const reason = this.problem?.message ?? `${name}: no link yet`;
      return {status: 'down', reason};
    }
    if (this.calls.stalled) {
      return {
        status: 'degraded',
        reason: `${name}: the broker is not answering`,
      };
    }
    for (const {problem} of this.attachments) {
      if (problem) return {status: 'degraded', reason: problem.message};
    }
    return {status: 'up'};
  }

  /** Makes the first attempt. Rejects only if another would not help. */
  start(): Promise<void> {
    return this.connect(true);
  }

  /** Runs an operation once the link is up, within the time limit. */
  call<T>(what: string, operation: Operation<T>): Promise<T> {
    return this.refusal(what) ?? this.calls.add(what, operation, this.up);
  }

  /** As `call`, and waits for the broker to take messages too. */
  send(what: string, operation: Operation<void>): Promise<void> {
    return (
      this.refusal(what) ?? this.calls.add(what, operation, this.sending, true)
    );
  }

  /** Gives another client's packet what a message has to have. */
  label(packet: Packet): void {
    packet.id ??= this.context.nextId();
    packet.time ??= Date.now();
  }

  /** Gives up on a connection, if it is still the current one. */
  drop(connection: EngineConnection, error: unknown): void {
    if (connection === this.connection) this.lose(this.life!, error);
  }

  async close(reason: unknown, patience: number): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    clearTimeout(this.timer);
    const {connection, life} = this;
    this.connection = this.up = this.life = undefined;
    const message = 'The pubsub service closed before the broker answered';
    this.calls.rejectSent(pubSubError('UNAVAILABLE', message));
    this.calls.close(reason);
    if (connection) {
      await withTimeout(connection.close(), patience, 'close').catch(ignore);
    }
    life?.abort();
  }

  private refusal(what: string): Promise<never> | undefined {
    if (this.closed) return Promise.reject(closedError());
    const {maxPending} = this.context.settings;
    if (this.calls.held < maxPending) return undefined;
    const message = `${what} is refused: ${maxPending} operations ("maxPending") wait for the broker`;
    return Promise.reject(pubSubError('OVERFLOW', message));
  }

  private async connect(first = false): Promise<void> {
    const {engine, context} = this;
    const life = (this.life = new AbortController());
    setMaxListeners(0, life.signal);
    const aborted = new Promise<never>((_, reject) =>
      life.signal.addEventListener('abort', () => reject(life.signal.reason)),
    );
    let connection: EngineConnection;
    try {
      connection = await withTimeout(
        Promise.race([
          aborted,
          uninstrumented(() => engine.connect(this.hostFor(life))),
        ]),
        context.settings.timeout,
        `Connecting to ${engine.name}`,
      );
    } catch (cause) {
      const error = asOurs(cause, `Cannot connect to ${engine.name}`);
      if (first && !isTransient(error)) throw (this.outage = error);
      this.lose(life, error);
      return;
    }
    if (this.life === life) await this.restore(connection);
  }

  private async restore(connection: EngineConnection): Promise<void> {
    debug('connected to %s', this.engine.name);
    const {counters, settings} = this.context;
    const {resumed} = this;
    if (resumed) counters.reconnects++;
    this.resumed = true;
    this.connection = connection;
    const all = [...this.attachments];
    while (all.length > 0) {
      const batch = all.splice(0, RESTORE_BATCH);
      await Promise.all(batch.map(each => each.attach(connection)));
      if (this.connection !== connection) return;
    }
    // An engine that can replay goes on where it broke off, and so does a log.
    const mended = settings.log?.receive ?? this.engine.capabilities.replay;
    if (resumed && !mended) this.feeds.missed();
    this.outage = undefined;
    this.upSince = performance.now();
    this.flush(connection);
    if (this.connection === connection) this.up = connection;
    // What the flushed operations published in their turn.
    if (this.up) this.flush(connection);
  }

  private flush(connection: EngineConnection): void {
    this.calls.flush(connection, () => !this.blockage);
  }

  private block(reason: string | undefined): void {
    const {name} = this.engine;
    if (reason === undefined) {
      this.blockage = undefined;
      if (this.up) this.flush(this.up);
    } else if (!this.blockage) {
      const message = `The ${name} broker has stopped taking messages: ${reason}`;
      this.blockage = pubSubError('UNAVAILABLE', message);
      this.context.report(this.blockage, {engine: name});
    }
  }

  private hostFor(life: AbortController): ServiceHost {
    return {
      namespace: this.namespace,
      heartbeat: this.context.settings.heartbeat,
      resumed: this.resumed,
      signal: life.signal,
      receive: (packet, filter) => this.feeds.dispatch(packet, filter),
      receiveReply: packet => this.listener.reply(packet),
      report: error => this.context.report(error),
      missed: () => this.feeds.missed(),
      blocked: reason => {
        if (this.life === life) this.block(reason);
      },
      count: (what, messages) => {
        this.context.counters[what] += messages;
      },
      wants: topic => this.feeds.wants(topic),
      lost: error => {
        // While it connects, the engine's own rejection says more.
        if (this.connection) this.lose(life, error);
        else setImmediate(() => this.lose(life, error));
      },
    };
  }

  private lose(life: AbortController, cause: unknown): void {
    if (this.life !== life) return;
    const error = asOurs(cause, `The link to ${this.engine.name} broke`);
    debug('%s', error.message);
    this.connection = this.up = this.life = undefined;
    this.outage = error;
    this.blockage = undefined;
    life.abort();
    for (const attachment of this.attachments) attachment.detach();
    // Whatever broke the link, what was sent may have arrived.
    const inDoubt = isTransient(error)
      ? error
      : pubSubError('UNAVAILABLE', error.message, {cause: error});
    this.calls.rejectSent(inDoubt);
    this.listener.lost(this, inDoubt);
    // A link that breaks as soon as it is made keeps backing off.
    if (performance.now() - this.upSince > this.pause) this.pause = FIRST_PAUSE;
    this.upSince = Infinity;
    const pause = this.pause * (0.5 + Math.random() / 2);
    this.pause = Math.min(this.pause * 2, LONGEST_PAUSE);
    this.timer = setTimeout(() => void this.connect(), pause);
    this.context.report(error, {engine: this.engine.name});
  }
}
