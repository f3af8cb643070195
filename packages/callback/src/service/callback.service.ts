import {ErrorCodes, Health, LoopwireError, Service} from '@loopwire/core';
import {waitAtMost, withTimeout} from '@loopwire/core/async';
import {
  createFailureReporter,
  currentUnitOfWork,
  emitSafely,
  is,
  readOptions,
  show,
  startTiming,
} from '@loopwire/core/internal';
import {inBackground} from '@loopwire/core/tracing';
import debugFactory from 'debug';
import {EventEmitter} from 'node:events';
import {
  Delivery,
  DeliveryRecord,
  DeliveryStatus,
  isRecord,
  toDelivery,
} from '../deliveries/record';
import {createRecord} from '../deliveries/request';
import {DestinationGuard} from '../destinations/guard';
import {originOf, parseWebhookUrl} from '../destinations/targets';
import {callbackError} from '../errors';
import {MemoryBudget} from '../queues/budget';
import {BullQueue} from '../queues/bullmq/bull.queue';
import {MemoryQueue} from '../queues/memory.queue';
import {DeliveryQueue} from '../queues/types';
import {WebhookSender} from '../webhooks/sender';
import {DeliveryBuffer} from './delivery-buffer';
import {DeliveryScheduler} from './delivery-scheduler';
import {DeliveryWorker} from './delivery-worker';
import {readSettings, Settings} from './options';
import {
  CallbackEvents,
  CallbackServiceOptions,
  CallbackStats,
  DeliveryFilter,
  DeliveryRequest,
} from './types';

const DELIVERY_ID = /^msg_[\w-]{1,64}$/;

const debug = debugFactory('loopwire:callback');

// The time that interrupted deliveries get to go back into the queue.
const HAND_BACK_MS = 500;
const RELAY_TIMEOUT_MS = 10_000;
const FILTER_RULES = {
  status: is.oneOf('pending', 'delivered', 'dead'),
  limit: is.integer(1, 1000),
  offset: is.integer(0),
};

/**
 * Queues callbacks, and delivers them to URLs and topics at least once.
 * `CallbackComponent` makes one for an application.
 *
 * @example
 * ```ts
 * const service = new CallbackService({secret: process.env.WEBHOOK_SECRET});
 * await service.send({url: 'https://example.com/hook', payload: {id: 7}});
 * ```
 */
export class CallbackService extends EventEmitter implements Service {
  /** @internal */
  static readonly gauges = ['active', 'inMemory'];

  /** @internal */
  readonly report: (error: unknown, detail?: object) => void =
    createFailureReporter(this, 'callback');
  private readonly settings: Settings;
  private readonly guard: DestinationGuard;
  private readonly webhooks: WebhookSender;
  private readonly queue: DeliveryQueue;
  /** Takes new deliveries: the in-process queue, or a shared queue's buffer. */
  private readonly intake: MemoryQueue | DeliveryBuffer;
  private readonly buffer?: DeliveryBuffer;
  private readonly budget: MemoryBudget;
  private readonly counts = {
    accepted: 0,
    dropped: 0,
    attempts: 0,
    retries: 0,
    delivered: 0,
    abandoned: 0,
  };
  private topicSerial = 0;
  private closeCalls = 0;
  private worker?: DeliveryWorker;
  private starting?: Promise<void>;
  private closing?: Promise<{undelivered: Delivery[]}>;

  /** Checks the options, and throws an error that names a bad one. */
  constructor(options?: CallbackServiceOptions) {
    super();
    const settings = (this.settings = readSettings(options));
    this.guard = new DestinationGuard(settings.allow, settings.lookup);
    this.webhooks = new WebhookSender(settings, this.guard);
    const budget = (this.budget = new MemoryBudget(settings));
    if (settings.url ?? settings.client) {
      const queue = (this.queue = new BullQueue(settings, this.report));
      this.buffer = new DeliveryBuffer(queue, settings, budget, this.report);
      this.intake = this.buffer;
    } else this.intake = this.queue = new MemoryQueue(settings, budget);
  }

  /** Listens to one of the `CallbackEvents`. */
  on<E extends keyof CallbackEvents>(
    event: E,
    listener: (...args: CallbackEvents[E]) => void,
  ): this;
  /** Listens to any other event. */
  on(event: string | symbol, listener: (...args: never[]) => void): this;
  on(event: string | symbol, listener: Function): this {
    return super.on(event, listener as () => void);
  }

  /**
   * Begins to deliver; the first `send` does so too. It rejects if the queue's
   * server refuses the account, but not if the server is out of reach.
   */
  async start(): Promise<void> {
    const {closing, closeCalls} = this;
    if (closing) {
      await closing;
      // A `close()` that came while this waited is the later call, and wins.
      if (this.closeCalls !== closeCalls) return;
      if (this.closing === closing) this.closing = this.starting = undefined;
    }
    return this.ensureStarted();
  }

  /**
   * Resolves to the delivery's id once it is queued, not once it arrives. Under
   * `@transactional` it is queued at the commit.
   */
  async send(request: DeliveryRequest): Promise<string> {
    const record = createRecord(request, this.settings.maxPayloadBytes);
    if (record.transport === 'topic') record.serial = this.topicSerial++;
    const unit = currentUnitOfWork();
    const {id, name} = record;
    if (!unit) await this.accept(record);
    else {
      const report = (error: unknown): void => this.report(error, {id, name});
      await (unit.store('callback', this, record) ??
        unit.afterCommit(() => this.accept(record).catch(report)));
    }
    return id;
  }

  /** @internal Whether a row of an outbox is a delivery, with an id that a queue takes. */
  canRelay(record: object): boolean {
    if (!isRecord(record) || !DELIVERY_ID.test(record.id)) return false;
    try {
      // This throws for a payload or an attempt that cannot be read.
      toDelivery(record, 'pending');
      return true;
    } catch {
      return false;
    }
  }

  /** @internal Queues rows from the transactional outbox, bypassing the buffer. */
  relay(records: DeliveryRecord[]): Promise<void>[] {
    const {queue} = this;
    if (!(queue instanceof BullQueue)) {
      // Chain them, so that none overtakes one that found the queue full.
      let last = Promise.resolve();
      return records.map(
        record => (last = last.then(() => this.accept(record))),
      );
    }
    const added = this.ensureStarted().then(async () => {
      await withTimeout(queue.add(records), RELAY_TIMEOUT_MS, 'Queueing');
      records.forEach(record => this.onAccepted(record));
    });
    return records.map(() => added);
  }

  private async accept(record: DeliveryRecord): Promise<void> {
    await this.ensureStarted();
    if (this.closing) throw closedError();
    const stopTiming = startTiming(this, 'send');
    let queued: Promise<void>;
    try {
      queued = this.intake.put(record);
    } catch (error) {
      this.counts.dropped++;
      throw error;
    }
    this.onAccepted(record);
    await queued;
    stopTiming?.();
  }

  private onAccepted(record: DeliveryRecord): void {
    this.counts.accepted++;
    if (this.listenerCount('accepted') === 0) return;
    emitSafely(this, 'accepted', toDelivery(record, 'pending'));
  }

  /** Rejects a malformed or forbidden URL. A name that does not resolve passes. */
  async checkDestination(url: string): Promise<void> {
    await this.guard.check(parseWebhookUrl(url));
  }

  /** @internal As `checkDestination`, without resolving the name. */
  checkAddress(url: string): void {
    this.guard.checkLiteral(parseWebhookUrl(url).hostname);
  }

  /** Lists one page: pending, then dead, then delivered, each with the latest first. */
  async deliveries(filter?: DeliveryFilter): Promise<Delivery[]> {
    const given = readOptions('deliveries', filter, FILTER_RULES);
    const {status, offset = 0, limit = 100} = given;
    const statuses: DeliveryStatus[] = status
      ? [status]
      : ['pending', 'dead', 'delivered'];
    // Only the in-process queue can still be read after `close()`.
    if (this.queue instanceof BullQueue) await this.ensureStarted();
    return this.queue.list({statuses, offset, limit});
  }

  /** Sends a dead delivery again, with the same id and all its retries. */
  async redeliver(id: string): Promise<void> {
    await this.ensureStarted();
    const text = String(id).trim();
    if (DELIVERY_ID.test(text) && (await this.queue.revive(text))) {
      return;
    }
    const status = await this.recentStatusOf(text);
    const why = status
      ? `its status is "${status}"`
      : 'it is unknown, or else pending, delivered or no longer kept';
    const message = `Only a dead delivery can be sent again, and ${show(id)} is not one: ${why}`;
    throw callbackError('NOT_DEAD', message);
  }

  /** Looks only at the latest deliveries, because this is just for a message. */
  private async recentStatusOf(id: string): Promise<DeliveryStatus | void> {
    for (const status of ['pending', 'delivered'] as const) {
      const latest = await this.deliveries({status}).catch(() => []);
      if (latest.some(delivery => delivery.id === id)) return status;
    }
  }

  /** Returns this process's counters and gauges. */
  stats(): CallbackStats {
    return {
      ...this.counts,
      active: this.worker?.underWay.size ?? 0,
      inMemory: this.budget.held.size,
    };
  }

  /** Is `degraded` while the queue is unavailable, paused or full. */
  health(): Health {
    if (this.closing) return {status: 'down', reason: 'The service is closed'};
    const problem = this.queue.problem ?? this.buffer?.problem;
    const reason = this.budget.full ? 'The queue is full' : problem;
    return reason ? {status: 'degraded', reason} : {status: 'up'};
  }

  /**
   * Finishes deliveries for up to `drainTimeout`. It returns the unfinished ones
   * that only this process has, and reports them as a `failure`. `start()` resumes
   * them.
   */
  close(): Promise<{undelivered: Delivery[]}> {
    this.closeCalls++;
    return (this.closing ??= this.shutDown());
  }

  private ensureStarted(): Promise<void> {
    if (this.closing) return Promise.reject(closedError());
    return (this.starting ??= inBackground(() => this.open()).catch(error => {
      this.starting = undefined;
      throw error;
    }));
  }

  private async open(): Promise<void> {
    const onAttempt = this.onAttempt.bind(this);
    this.worker = new DeliveryWorker(this.settings, this.webhooks, onAttempt);
    await this.queue.open(new DeliveryScheduler(this.worker, this.queue));
    this.buffer?.loop.start();
  }

  private async shutDown(): Promise<{undelivered: Delivery[]}> {
    await this.starting?.catch(() => {});
    const {worker, queue, buffer} = this;
    if (worker) {
      const settled = queue.pause();
      // What has not begun goes back to a shared queue, for whichever instance runs.
      if (buffer) worker.limits.close();
      const drained = Promise.all([settled, buffer?.whenEmpty()]);
      await waitAtMost(drained, this.settings.drainTimeout);
      buffer?.stop();
      worker.interrupt();
      await waitAtMost(settled, HAND_BACK_MS);
      await Promise.all([queue.close(), this.webhooks.close()]);
    }
    const cutOff = buffer?.unconfirmed ?? worker?.interrupted;
    return {undelivered: this.reportUndelivered(cutOff)};
  }

  /** `cutOff` are the deliveries that were on their way when the service closed. */
  private reportUndelivered(cutOff?: Set<DeliveryRecord>): Delivery[] {
    const records = [...this.budget.held.keys()];
    if (records.length === 0) return [];
    const undelivered = records.map(record => toDelivery(record, 'pending'));
    const mayHaveArrived = (record: DeliveryRecord): boolean | undefined =>
      record.attempts.some(it => !it.statusCode) || cutOff?.has(record);
    const unconfirmed = records.filter(mayHaveArrived).map(({id}) => id);
    const unconfirmedNote =
      unconfirmed.length > 0
        ? ` (${unconfirmed.length} of them had no answer, and may arrive all the same)`
        : '';
    const error = callbackError(
      'UNDELIVERED',
      `Callbacks left undelivered, which end with this process: ${records.length}${unconfirmedNote}`,
    );
    this.report(error, {undelivered, unconfirmed});
    return undelivered;
  }

  private onAttempt(
    record: DeliveryRecord,
    status: DeliveryStatus,
    cause: unknown,
  ): void {
    const {id, name, attempts} = record;
    const {number, duration, error} = attempts[attempts.length - 1];
    debug('%s, attempt %d: %s', id, number, error?.message ?? status);
    this.counts.attempts++;
    if (status === 'delivered') this.counts.delivered++;
    else if (status === 'dead') this.counts.abandoned++;
    else this.counts.retries++;
    if (this.listenerCount('timing') > 0) {
      emitSafely(this, 'timing', 'attempt', duration / 1000);
    }
    if (this.listenerCount('attempt') > 0) {
      const delivery = toDelivery(record, status);
      emitSafely(this, 'attempt', delivery, delivery.attempts.at(-1));
    }
    if (status !== 'pending' && this.listenerCount(status) > 0) {
      emitSafely(this, status, toDelivery(record, status));
    }
    if (status !== 'dead') return;
    // A URL's path and query often are the receiver's secret.
    const to =
      record.transport === 'topic' ? record.target : originOf(record.target);
    const message = `The callback "${name}" (${id}) to ${to} is dead after attempt ${number}: ${error?.message}`;
    this.report(callbackError('DEAD', message, {cause}), {id, name});
  }
}

function closedError(): LoopwireError {
  return new LoopwireError(ErrorCodes.CLOSED, 'The callback service is closed');
}
