import {ErrorCodes, Health, LoopwireError, Service} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {
  codeOf,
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
import {AttemptRecord, DeliveryRecord, toDelivery} from '../deliveries/record';
import {Delivery, DeliveryStatus} from '../deliveries/types';
import {DestinationGuard} from '../destinations/guard';
import {originOf, parseWebhookUrl} from '../destinations/targets';
import {CallbackErrorCodes} from '../errors';
import {BullQueue} from '../queues/bullmq/bull.queue';
import {MemoryQueue} from '../queues/memory.queue';
import {DeliveryQueue} from '../queues/types';
import {WebhookSender} from '../webhooks/sender';
import {DeliveryWorker} from './delivery-worker';
import {readSettings, Settings} from './options';
import {Outbox} from './outbox';
import {createRecord} from './request';
import {
  CallbackEvents,
  CallbackServiceOptions,
  CallbackStats,
  DeliveryFilter,
  DeliveryRequest,
} from './types';

const debug = debugFactory('loopwire:callback');

// The time that interrupted deliveries get to go back into the queue.
const HAND_BACK_TIMEOUT = 500;
const RELAY_TIMEOUT = 10_000;
const FILTER_RULES = {
  status: is.oneOf('pending', 'delivered', 'dead'),
  limit: is.integer(1, 1000),
  offset: is.integer(0),
};

/** Queues callbacks, and delivers them to URLs and topics at least once. */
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
  /** Where deliveries are that no server has. */
  private readonly local: MemoryQueue | Outbox;
  private readonly counts = {
    accepted: 0,
    dropped: 0,
    attempts: 0,
    retries: 0,
    delivered: 0,
    abandoned: 0,
  };
  private topics = 0;
  private closeCalls = 0;
  private worker?: DeliveryWorker;
  private starting?: Promise<void>;
  private closing?: Promise<{undelivered: Delivery[]}>;

  constructor(options?: CallbackServiceOptions) {
    super();
    const settings = (this.settings = readSettings(options));
    this.guard = new DestinationGuard(settings.allow, settings.lookup);
    this.webhooks = new WebhookSender(settings, this.guard);
    if (settings.url ?? settings.client) {
      const queue = (this.queue = new BullQueue(settings, this.report));
      this.local = new Outbox(queue, settings, this.report);
    } else {
      this.queue = this.local = new MemoryQueue(settings);
    }
  }

  on<E extends keyof CallbackEvents>(
    event: E,
    listener: (...args: CallbackEvents[E]) => void,
  ): this;
  on(event: string | symbol, listener: (...args: never[]) => void): this;
  on(event: string | symbol, listener: Function): this {
    return super.on(event, listener as () => void);
  }

  /** A server that is out of reach does not fail it; one that refuses does. */
  async start(): Promise<void> {
    const {closing, closeCalls} = this;
    if (closing) {
      await closing;
      // The latest call decides.
      if (this.closeCalls !== closeCalls) return;
      if (this.closing === closing) this.closing = this.starting = undefined;
    }
    return this.started();
  }

  /**
   * Resolves to the delivery's id once it is queued, not once it arrives. Under
   * `@transactional` it is queued at the commit.
   */
  async send(request: DeliveryRequest): Promise<string> {
    const record = createRecord(request, this.settings.maxPayloadBytes);
    if (record.transport === 'topic') record.serial = this.topics++;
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

  /** @internal Queues what has waited in an outbox. Nothing is held on the way. */
  relay(records: DeliveryRecord[]): Promise<void>[] {
    const {queue} = this;
    if (!(queue instanceof BullQueue)) {
      // After one that finds the queue full, the rest wait too.
      let last = Promise.resolve();
      return records.map(
        record => (last = last.then(() => this.accept(record))),
      );
    }
    const added = this.started().then(async () => {
      await withTimeout(queue.add(records), RELAY_TIMEOUT, 'Queueing');
      records.forEach(record => this.accepted(record));
    });
    return records.map(() => added);
  }

  private async accept(record: DeliveryRecord): Promise<void> {
    await this.started();
    if (this.closing) throw closedError();
    const stopTiming = startTiming(this, 'send');
    let queued: Promise<void>;
    try {
      queued = this.local.put(record);
    } catch (error) {
      if (codeOf(error) === CallbackErrorCodes.QUEUE_FULL) {
        this.counts.dropped++;
      }
      throw error;
    }
    this.accepted(record);
    await queued;
    stopTiming?.();
  }

  private accepted(record: DeliveryRecord): void {
    this.counts.accepted++;
    if (this.listenerCount('accepted') > 0) {
      emitSafely(this, 'accepted', toDelivery(record, 'pending'));
    }
  }

  /**
   * Rejects when `url` is malformed or forbidden, as an attempt would. A name
   * that does not resolve now is accepted.
   */
  async checkDestination(url: string): Promise<void> {
    await this.guard.check(parseWebhookUrl(url));
  }

  /** @internal As `checkDestination`, without resolving the name. */
  checkAddress(url: string): void {
    this.guard.checkLiteral(parseWebhookUrl(url).hostname);
  }

  /** One page: pending, then dead, then delivered; the latest of each first. */
  async deliveries(filter?: DeliveryFilter): Promise<Delivery[]> {
    const given = readOptions('deliveries', filter, FILTER_RULES);
    const {status, offset = 0, limit = 100} = given;
    const statuses: DeliveryStatus[] = status
      ? [status]
      : ['pending', 'dead', 'delivered'];
    // What is in process can still be read after `close()`.
    if (this.queue instanceof BullQueue) await this.started();
    const entries = await this.queue.list(statuses, offset, limit);
    return entries.map(entry => toDelivery(entry.record, entry.status));
  }

  /** Sends a dead delivery again, with the same id and all its retries. */
  async redeliver(id: string): Promise<void> {
    await this.started();
    const text = String(id).trim();
    if (/^msg_[\w-]{1,64}$/.test(text) && (await this.queue.revive(text))) {
      return;
    }
    throw new LoopwireError(
      CallbackErrorCodes.NOT_DEAD,
      `No dead delivery has the id ${show(id)}`,
    );
  }

  stats(): CallbackStats {
    return {
      ...this.counts,
      active: this.worker?.active ?? 0,
      inMemory: this.local.size,
    };
  }

  health(): Health {
    if (this.closing) return {status: 'down', reason: 'The service is closed'};
    if (this.local.budget.full) {
      return {status: 'degraded', reason: 'The queue is full'};
    }
    const reason =
      this.queue.problem ??
      (this.local instanceof Outbox && this.local.problem);
    return reason ? {status: 'degraded', reason} : {status: 'up'};
  }

  /**
   * Drains within `drainTimeout`. Gives, and reports as a `failure`, the
   * unfinished deliveries that only this process has; `start()` resumes them.
   */
  close(): Promise<{undelivered: Delivery[]}> {
    this.closeCalls++;
    return (this.closing ??= this.shutDown());
  }

  private started(): Promise<void> {
    if (this.closing) return Promise.reject(closedError());
    return (this.starting ??= inBackground(() => this.open()).catch(error => {
      this.starting = undefined;
      throw error;
    }));
  }

  private async open(): Promise<void> {
    const worker = (this.worker = new DeliveryWorker(
      this.settings,
      this.webhooks,
      (record, status, error) => this.attempted(record, status, error),
      this.queue instanceof BullQueue ? this.queue : undefined,
    ));
    await this.queue.open(worker);
    if (this.local instanceof Outbox) this.local.start();
  }

  private async shutDown(): Promise<{undelivered: Delivery[]}> {
    await this.starting?.catch(() => {});
    const {worker, queue, local} = this;
    const outbox = local instanceof Outbox ? local : undefined;
    if (worker) {
      const settled = queue.pause();
      // Other instances, or the next start, take what has not begun.
      if (outbox) worker.refuse();
      const drained = Promise.all([settled, outbox?.emptied()]);
      await atMost(this.settings.drainTimeout, drained);
      outbox?.stop();
      worker.interrupt();
      await atMost(HAND_BACK_TIMEOUT, settled);
      await Promise.all([queue.close(), this.webhooks.close()]);
    }
    return {
      undelivered: this.reportLeftOver(
        outbox?.unconfirmed ?? worker?.interrupted,
      ),
    };
  }

  private reportLeftOver(cutOff?: Set<DeliveryRecord>): Delivery[] {
    const records = this.local.records();
    const undelivered = records.map(record => toDelivery(record, 'pending'));
    if (records.length === 0) return undelivered;
    const unconfirmed = records
      .filter(
        record => record.attempts.some(isUnanswered) || cutOff?.has(record),
      )
      .map(({id}) => id);
    const doubt =
      unconfirmed.length > 0
        ? ` (${unconfirmed.length} of them had no answer, and may arrive all the same)`
        : '';
    const error = new LoopwireError(
      CallbackErrorCodes.UNDELIVERED,
      `Callbacks left undelivered, which end with this process: ${records.length}${doubt}`,
    );
    this.report(error, {undelivered, unconfirmed});
    return undelivered;
  }

  private attempted(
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
    this.report(new LoopwireError(CallbackErrorCodes.DEAD, message, {cause}), {
      id,
      name,
    });
  }
}

function isUnanswered({statusCode}: AttemptRecord): boolean {
  return statusCode === undefined;
}

function closedError(): LoopwireError {
  return new LoopwireError(ErrorCodes.CLOSED, 'The callback service is closed');
}

async function atMost(millis: number, work: Promise<unknown>): Promise<void> {
  await withTimeout(work, millis, 'Draining').catch(() => {});
}
