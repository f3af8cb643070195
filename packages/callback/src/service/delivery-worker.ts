import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Deadline} from '@loopwire/core/async';
import {codeOf, messageOf, redact} from '@loopwire/core/internal';
import {isTracing, Span} from '@loopwire/core/tracing';
import {AttemptRecord, DeliveryRecord, payloadOf} from '../deliveries/record';
import {DeliveryStatus} from '../deliveries/types';
import {callbackError, CallbackErrorCodes} from '../errors';
import {Consumer, Lease, SharedQueue} from '../queues/types';
import {Cancellation} from '../webhooks/http-request';
import {WebhookSender} from '../webhooks/sender';
import {MAX_RETRIES, Settings} from './options';
import {OriginLimits, Slot, Speed} from './origin-limits';
import {ParkedDeliveries} from './parked-deliveries';

const GONE = 410;
const QUICK_MS = 1000;
const MAX_MESSAGE = 300;
const JITTER = 0.1;
// A retry would fail in the same way.
const PERMANENT_ERRORS: unknown[] = [
  CallbackErrorCodes.FORBIDDEN_TARGET,
  CallbackErrorCodes.INVALID_TARGET,
  CallbackErrorCodes.NO_PUBLISHER,
];

interface AttemptResult {
  statusCode?: number;
  retryAfter?: number;
  error?: unknown;
}

/** Is told of each attempt, once the queue has its outcome. */
export type AttemptListener = (
  record: DeliveryRecord,
  status: DeliveryStatus,
  error: unknown,
) => void;

/** Makes the attempts, and decides what follows each. Each start makes a new one. */
export class DeliveryWorker implements Consumer {
  /** Deliveries whose attempts `interrupt` cut off, and that may have arrived. */
  readonly interrupted = new Set<DeliveryRecord>();
  private readonly limits: OriginLimits;
  private readonly parked?: ParkedDeliveries;
  private readonly underWay = new Set<Cancellation>();
  private writesDone?: Promise<void>;
  private isRefusing = false;
  private interruption?: Error;

  constructor(
    private readonly settings: Settings,
    private readonly webhooks: WebhookSender,
    private readonly listener: AttemptListener,
    sharedQueue?: SharedQueue,
  ) {
    this.limits = new OriginLimits(settings);
    this.parked = sharedQueue && new ParkedDeliveries(this.limits, sharedQueue);
  }

  get active(): number {
    return this.underWay.size;
  }

  async take(lease: Lease): Promise<void> {
    const slot = this.isRefusing
      ? undefined
      : await (this.parked ?? this.limits).acquire(lease.origin);
    if (slot) await this.attempt(lease, slot);
    else if (lease.park && !this.isRefusing) await lease.park();
    else await lease.putBack();
  }

  isBusy(origin: string): boolean {
    return this.parked?.isBusy(origin) ?? false;
  }

  onParked(origin: string): void {
    this.parked?.resume(origin);
  }

  /** Gives back to the queue each delivery whose attempt has not begun. */
  refuseNew(): void {
    this.isRefusing = true;
    this.parked?.stop();
    this.limits.dismiss();
  }

  /** Also gives back running deliveries, without counting their attempts. */
  interrupt(): void {
    this.refuseNew();
    this.interruption = new LoopwireError(ErrorCodes.CLOSED, 'Interrupted');
    for (const cancellation of this.underWay)
      cancellation.cancel(this.interruption);
  }

  private async attempt(lease: Lease, slot: Slot): Promise<void> {
    const {record} = lease;
    const startedAt = Date.now();
    const number = (record.attempts.at(-1)?.number ?? 0) + 1;
    const result = await (isTracing()
      ? traceAttempt(record, number, traced => this.transmit(traced))
      : this.transmit(record));
    const duration = Math.max(0, Date.now() - startedAt);
    const {statusCode, error} = result;
    this.limits.release(slot, speedOf(duration, error));
    // Let the next request leave first, and record this one while that travels.
    if (slot.origin.waiters.size > 0) await this.afterWrites();
    if (error && error === this.interruption) {
      this.interrupted.add(record);
      return lease.putBack();
    }

    const attempt: AttemptRecord = {number, startedAt, duration};
    if (statusCode) attempt.statusCode = statusCode;
    let status: DeliveryStatus = 'delivered';
    if (error) {
      attempt.error = describeError(error);
      const delay =
        statusCode === GONE || PERMANENT_ERRORS.includes(codeOf(error))
          ? undefined
          : nextDelay(this.settings, record.attempts, result.retryAfter);
      if (delay !== undefined) attempt.retryAt = Date.now() + delay;
      status = delay === undefined ? 'dead' : 'pending';
    }
    if (record.attempts.push(attempt) > MAX_RETRIES + 1)
      record.attempts.shift();
    const stored = await lease.settle(status);
    // A failure that was not stored will be tried again, so it is not dead.
    this.listener(record, stored || !error ? status : 'pending', error);
  }

  private afterWrites(): Promise<void> {
    // Wait two turns, as undici writes from a `setImmediate` that may follow ours.
    return (this.writesDone ??= new Promise(resolve =>
      setImmediate(() => {
        this.writesDone = undefined;
        setImmediate(resolve);
      }),
    ));
  }

  private async transmit(record: DeliveryRecord): Promise<AttemptResult> {
    if (this.interruption) return {error: this.interruption};
    const {timeout} = this.settings;
    const cancellation = new Cancellation();
    const deadline = new Deadline(timeout, () => {
      const message = `The attempt took longer than ${timeout} ms`;
      cancellation.cancel(new LoopwireError(ErrorCodes.TIMEOUT, message));
    });
    this.underWay.add(cancellation);
    try {
      if (record.transport === 'topic') {
        await cancellation.race(this.publish(record));
        return {};
      }
      const answer = await this.webhooks.send(record, cancellation);
      if (answer.statusCode < 300) return answer;
      const message = `The receiver answered ${answer.statusCode}`;
      const error = callbackError('REJECTED', message);
      return {...answer, error};
    } catch (error) {
      return {
        error: error instanceof Error ? error : new Error(messageOf(error)),
      };
    } finally {
      deadline.cancel();
      this.underWay.delete(cancellation);
      // V8 keeps a Set's old storage, which would keep the request in memory.
      cancellation.listener = undefined;
    }
  }

  private publish(record: DeliveryRecord): unknown {
    const {publish} = this.settings;
    if (!publish) {
      throw callbackError(
        'NO_PUBLISHER',
        'A topic callback needs the "publish" option',
      );
    }
    const {target, headers} = record;
    return Object.keys(headers).length > 0
      ? publish(target, payloadOf(record), {headers: {...headers}})
      : publish(target, payloadOf(record));
  }
}

function speedOf(duration: number, error: unknown): Speed {
  if (error && codeOf(error) === ErrorCodes.TIMEOUT) return 'hanging';
  return duration > QUICK_MS ? 'slow' : 'quick';
}

// The text is stored, so it is short and has no character that a server refuses.
function describeError(error: unknown): {code: string; message: string} {
  return {
    code:
      error instanceof LoopwireError
        ? error.code
        : CallbackErrorCodes.ATTEMPT_FAILED,
    message: redact(messageOf(error))
      .slice(0, MAX_MESSAGE)
      .replace(/[\p{Cc}\p{Cs}]+/gu, ' '),
  };
}

/**
 * Gives the wait after a failed attempt, or `undefined` when the delays are
 * used up. `earlier` are the attempts before it.
 */
export function nextDelay(
  {retry, maxRetryAfter}: Pick<Settings, 'retry' | 'maxRetryAfter'>,
  earlier: readonly AttemptRecord[],
  retryAfter = 0,
): number | undefined {
  // An attempt without `retryAt` was a last one, and `redeliver` began afresh.
  const roundStart = earlier.findLastIndex(a => a.retryAt === undefined) + 1;
  const planned = retry.at(earlier.length - roundStart);
  if (planned === undefined) return undefined;
  const asked = Math.min(retryAfter, maxRetryAfter);
  return Math.round(Math.max(planned * (1 + Math.random() * JITTER), asked));
}

/** Runs one attempt in a span. `transmit` gets a record that names that span. */
function traceAttempt(
  record: DeliveryRecord,
  number: number,
  transmit: (record: DeliveryRecord) => Promise<AttemptResult>,
): Promise<AttemptResult> {
  const isWebhook = record.transport === 'webhook';
  const span = new Span(`callback ${record.name}`, {
    kind: isWebhook ? 'CLIENT' : undefined,
    headers: record.headers,
    detached: true,
    attributes: {
      'loopwire.callback.id': record.id,
      'loopwire.callback.attempt': number,
      ...(isWebhook && requestOf(record)),
    },
  });
  return span.run(async () => {
    const headers = span.inject(record.headers);
    const result = await transmit({...record, headers});
    span.set({'http.response.status_code': result.statusCode});
    if (result.error) span.fail(result.error);
    return result;
  });
}

// A URL's path and query often are the receiver's secret.
function requestOf({method, target}: DeliveryRecord): object | undefined {
  if (!URL.canParse(target)) return undefined;
  const {protocol, hostname, port} = new URL(target);
  return {
    'http.request.method': method.toUpperCase(),
    'server.address': hostname.replace(/^\[|\]$/g, ''),
    'server.port': Number(port) || (protocol === 'https:' ? 443 : 80),
  };
}
