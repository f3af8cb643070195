import {Deferred, startTimer, Timer} from '@loopwire/core/async';
import type {Engine, EngineConnection, Packet} from '../../engines/types';
import {isTransient, PartialOutageError} from '../../errors';
import type {ServiceInternals} from '../internals';
import type {Operation, PendingOperations} from './pending-operations';

const RETRY_DELAY_MS = 5000;

/** A subscriber's handle on what feeds one of its filters. No method rejects. */
export interface MessageSource {
  readonly broker: SubscriptionHost;
  /** Resolves when the broker has acknowledged the subscription. */
  readonly ready: Promise<void>;
  /** Says why the subscription is failing while the broker is connected. */
  readonly problem?: Error;
  /** Takes no more packets. It is safe to call twice. */
  stop(): Promise<void>;
  /** Follows `stop()`, once all packets are settled. */
  close?(): Promise<void>;
}

/** The part of `BrokerConnection` that its subscriptions use, to avoid an import circle. */
export interface SubscriptionHost {
  readonly engine: Engine;
  readonly internals: ServiceInternals;
  readonly operations: PendingOperations;
  readonly subscriptions: Set<BrokerSubscription>;
  readonly connection?: EngineConnection;
  /** Completes a packet from another client, which may lack an id or a time. */
  fillIdAndTime(packet: Packet): void;
  /** Gives up on a connection, if it is still the current one. */
  drop(connection: EngineConnection, error: unknown): void;
}

/** A subscription at the broker, which is made again on each new connection. */
export abstract class BrokerSubscription {
  problem?: Error;
  protected isAcknowledged = false;
  private acknowledgement = new Deferred();
  private wasEverAcknowledged = false;
  private retryTimer?: Timer;

  constructor(readonly broker: SubscriptionHost) {}

  get ready(): Promise<void> {
    return this.acknowledgement.promise;
  }

  protected abstract subscribeOn(connection: EngineConnection): Promise<void>;

  /**
   * Subscribes on a connection, and never rejects. A refusal of the first
   * attempt rejects `ready`; a later one is reported and retried.
   */
  async attach(connection: EngineConnection): Promise<void> {
    const {broker} = this;
    const isWanted = (): boolean =>
      broker.connection === connection && broker.subscriptions.has(this);
    if (!isWanted()) return;
    try {
      const subscribe = (): Promise<void> => this.subscribeOn(connection);
      await broker.operations.add('subscribe', subscribe, connection);
      if (!isWanted()) return;
      this.problem = undefined;
      this.isAcknowledged = this.wasEverAcknowledged = true;
      this.acknowledgement.resolve();
    } catch (error) {
      if (!isWanted()) return;
      const isPartial = error instanceof PartialOutageError;
      if (isTransient(error) && !isPartial) {
        broker.drop(connection, error);
      } else if (isPartial || this.wasEverAcknowledged) {
        this.attachLater(connection, RETRY_DELAY_MS, error as Error);
      } else {
        this.acknowledgement.reject(error);
      }
    }
  }

  /** Notes that the broker has lost this subscription. */
  detach(): void {
    clearTimeout(this.retryTimer);
    if (this.isAcknowledged) this.acknowledgement = new Deferred();
    this.isAcknowledged = false;
  }

  protected attachLater(
    connection: EngineConnection,
    millis: number,
    problem: Error,
  ): void {
    this.problem = problem;
    this.retryTimer = startTimer(millis, () => void this.attach(connection));
    this.broker.internals.report(problem);
  }

  protected register(): void {
    const {subscriptions, connection} = this.broker;
    subscriptions.add(this);
    if (connection) void this.attach(connection);
  }

  protected unregister(): void {
    clearTimeout(this.retryTimer);
    this.broker.subscriptions.delete(this);
  }

  /** Does nothing without a connection: its subscriptions ended with it. */
  protected async unsubscribe(operation: Operation<void>): Promise<void> {
    const {broker} = this;
    const {connection} = broker;
    if (!connection) return;
    try {
      await broker.operations.add('unsubscribe', operation, connection);
    } catch (error) {
      if (isTransient(error)) broker.drop(connection, error);
      else if (broker.connection) broker.internals.report(error);
    }
  }
}
