import type {Health} from '@loopwire/core';
import {
  Reconnector,
  timeoutError,
  untilAborted,
  waitAtMost,
  withTimeout,
} from '@loopwire/core/async';
import {uninstrumented} from '@loopwire/core/tracing';
import debugFactory from 'debug';
import {setMaxListeners} from 'node:events';
import type {
  Engine,
  EngineConnection,
  Packet,
  ServiceHost,
} from '../../engines/types';
import {closedError, isTransient, pubSubError, wrapError} from '../../errors';
import type {ServiceInternals} from '../internals';
import type {PendingRequests} from '../publishing/requests';
import type {BrokerSubscription, SubscriptionHost} from './broker-subscription';
import {FanOut} from './fan-out';
import {Operation, PendingOperations} from './pending-operations';

const debug = debugFactory('loopwire:pubsub:connection');

// Each subscription's time limit starts when its batch does, so a long list
// does not make the last ones time out.
const RESTORE_BATCH = 100;

/**
 * Keeps one engine connected. When an `EngineConnection` breaks, this opens
 * another, restores the subscriptions, and sends the operations that waited.
 */
export class BrokerConnection implements SubscriptionHost {
  readonly fanOut = new FanOut(this);
  readonly subscriptions = new Set<BrokerSubscription>();
  readonly operations: PendingOperations;
  readonly isLocal: boolean;
  /** The engine's current connection, from the moment that it opens. */
  connection?: EngineConnection;
  /** The same connection, once its subscriptions are restored too. */
  readyConnection?: EngineConnection;

  private readonly reconnector = new Reconnector({
    firstDelay: 100,
    maxDelay: 5000,
    connect: signal => this.connect(signal),
    onLost: error => this.onLost(error),
  });
  private outageError?: Error;
  /** Is set while the broker takes no messages, as under a memory alarm. */
  private blockedError?: Error;
  private startError?: Error;
  private hasConnected = false;
  private isClosed = false;

  constructor(
    readonly engine: Engine,
    readonly namespace: string,
    readonly internals: ServiceInternals,
    private readonly requests: PendingRequests,
  ) {
    const {timeout} = internals.settings;
    this.isLocal = engine.inProcess === true;
    this.operations = new PendingOperations(timeout, (what, wasSent) => {
      if (wasSent) return timeoutError(what, timeout);
      const why = this.problem?.message ?? 'no answer from the broker';
      const message = `${what} could not be sent in ${timeout} ms: ${why}`;
      return pubSubError('UNAVAILABLE', message);
    });
  }

  /** Says why nothing can be sent at present. */
  get problem(): Error | undefined {
    return this.outageError ?? this.blockedError;
  }

  health(): Health {
    const {name} = this.engine;
    if (!this.isLocal && (!this.readyConnection || this.blockedError)) {
      const reason = this.problem?.message ?? `${name}: no link yet`;
      return {status: 'down', reason};
    }
    if (this.operations.isStalled) {
      const reason = `${name}: the broker is not answering`;
      return {status: 'degraded', reason};
    }
    for (const {problem} of this.subscriptions) {
      if (problem) return {status: 'degraded', reason: problem.message};
    }
    return {status: 'up'};
  }

  /** Makes the first attempt. It rejects only if a retry would not help. */
  async start(): Promise<void> {
    await this.reconnector.connect();
    if (this.startError) throw this.startError;
  }

  /** Runs an operation once a connection is ready, within the time limit. */
  send<T>(
    what: string,
    operation: Operation<T>,
    waitsWhileBlocked = true,
  ): Promise<T> {
    if (this.isClosed) return Promise.reject(closedError());
    const {maxPending} = this.internals.settings;
    if (this.operations.sizeWithOverdue >= maxPending) {
      const message = `${what} is refused: ${maxPending} operations ("maxPending") wait for the broker`;
      return Promise.reject(pubSubError('OVERFLOW', message));
    }
    const mustWait = waitsWhileBlocked && this.blockedError;
    const connection = mustWait ? undefined : this.readyConnection;
    return this.operations.add(what, operation, connection, waitsWhileBlocked);
  }

  fillIdAndTime(packet: Packet): void {
    packet.id ??= this.internals.nextId();
    packet.time ??= Date.now();
  }

  drop(connection: EngineConnection, error: unknown): void {
    if (connection !== this.connection) return;
    this.reconnector.lose(this.reconnector.signal, error);
  }

  /** Rejects what waits with `reason`, and lets the engine close for `millis`. */
  async close(reason: unknown, millis: number): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    const {connection} = this;
    this.forgetConnection();
    const message = 'The pubsub service closed before the broker answered';
    this.operations.rejectSent(pubSubError('UNAVAILABLE', message));
    this.operations.rejectAll(reason);
    const closing = connection && waitAtMost(connection.close(), millis);
    this.reconnector.stop(closing);
    await closing;
  }

  private async connect(signal: AbortSignal): Promise<void> {
    const {engine, internals} = this;
    setMaxListeners(0, signal);
    // Added before the engine's listeners, so nothing is sent while it cleans up.
    signal.addEventListener('abort', () => this.forgetConnection());
    let connection: EngineConnection;
    try {
      const opened = uninstrumented(() => engine.connect(this.hostFor(signal)));
      connection = await withTimeout(
        untilAborted(opened, signal),
        internals.settings.timeout,
        `Connecting to ${engine.name}`,
      );
    } catch (cause) {
      const error = wrapError(cause, `Cannot connect to ${engine.name}`);
      const isFirstAttempt = !this.hasConnected && !this.outageError;
      if (!isFirstAttempt || isTransient(error)) throw error;
      this.startError = this.outageError = error;
      return this.reconnector.stop();
    }
    if (!signal.aborted) await this.restore(connection);
  }

  private async restore(connection: EngineConnection): Promise<void> {
    debug('connected to %s', this.engine.name);
    const {counters, settings} = this.internals;
    const isReconnection = this.hasConnected;
    if (isReconnection) counters.reconnects++;
    this.hasConnected = true;
    this.connection = connection;
    const remaining = [...this.subscriptions];
    while (remaining.length > 0) {
      const batch = remaining.splice(0, RESTORE_BATCH);
      await Promise.all(batch.map(each => each.attach(connection)));
      if (this.connection !== connection) return;
    }
    // An engine that can replay goes on where it broke off, and so does a log.
    const catchesUp = settings.log?.receive ?? this.engine.capabilities.replay;
    if (isReconnection && !catchesUp) this.fanOut.notifyGap();
    this.outageError = undefined;
    this.flush(connection);
    if (this.connection !== connection) return;
    this.readyConnection = connection;
    // The flushed operations may have queued more.
    this.flush(connection);
  }

  private flush(connection: EngineConnection): void {
    this.operations.flush(connection, () => !!this.blockedError);
  }

  private onBlocked(reason: string | undefined): void {
    const {name} = this.engine;
    if (reason === undefined) {
      this.blockedError = undefined;
      if (this.readyConnection) this.flush(this.readyConnection);
    } else if (!this.blockedError) {
      const message = `The ${name} broker has stopped taking messages: ${reason}`;
      this.blockedError = pubSubError('UNAVAILABLE', message);
      this.internals.report(this.blockedError, {engine: name});
    }
  }

  private onLost(cause: unknown): void {
    const error = wrapError(cause, `The link to ${this.engine.name} broke`);
    debug('%s', error.message);
    this.outageError = error;
    this.blockedError = undefined;
    for (const subscription of this.subscriptions) subscription.detach();
    // Use `UNAVAILABLE` or `TIMEOUT`: they tell a caller that it may have arrived.
    const inDoubt = isTransient(error)
      ? error
      : pubSubError('UNAVAILABLE', error.message, {cause: error});
    this.operations.rejectSent(inDoubt);
    this.requests.reject(inDoubt, this);
    this.internals.report(error, {engine: this.engine.name});
  }

  private forgetConnection(): void {
    this.connection = this.readyConnection = undefined;
  }

  /** Builds the callbacks through which one connection reaches the service. */
  private hostFor(signal: AbortSignal): ServiceHost {
    const {fanOut, internals, reconnector} = this;
    return {
      namespace: this.namespace,
      heartbeat: internals.settings.heartbeat,
      resumed: this.hasConnected,
      signal,
      receive: (packet, filter) => fanOut.receive(packet, filter),
      receiveReply: packet => this.requests.receive(packet),
      report: error => internals.report(error),
      missed: () => fanOut.notifyGap(),
      blocked: reason => {
        if (signal === reconnector.signal) this.onBlocked(reason);
      },
      count: (what, messages) => {
        internals.counters[what] += messages;
      },
      wants: topic => fanOut.filters.matches(topic),
      lost: error => {
        // While the engine connects, let it reject first: that error says more.
        if (this.connection) reconnector.lose(signal, error);
        else setImmediate(() => reconnector.lose(signal, error));
      },
    };
  }
}
