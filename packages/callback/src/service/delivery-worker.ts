import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Deadline, timeoutError} from '@loopwire/core/async';
import {codeOf, messageOf, redact} from '@loopwire/core/internal';
import {isTracing, Span} from '@loopwire/core/tracing';
import {
  AttemptRecord,
  DeliveryRecord,
  DeliveryStatus,
  payloadOf,
} from '../deliveries/record';
import {callbackError, CallbackErrorCodes} from '../errors';
import {Lease} from '../queues/types';
import {Cancellation} from '../webhooks/http-request';
import {WebhookSender} from '../webhooks/sender';
import {MAX_RETRIES, Settings} from './options';
import {OriginLimits, Slot, Speed} from './origin-limits';

const HTTP_GONE = 410;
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

/** Makes the attempts, and decides what follows each. Each start makes a new one. */
export class DeliveryWorker {
  /** Deliveries whose attempts `interrupt` cut off, and that may have arrived. */
  readonly interrupted = new Set<DeliveryRecord>();
  readonly limits: OriginLimits;
  readonly underWay = new Set<Cancellation>();
  private requestsSent?: Promise<void>;
  private interruption?: Error;

  constructor(
    private readonly settings: Settings,
    private readonly webhooks: WebhookSender,
    /** Is told of each attempt, once the queue has its outcome. */
    private readonly onAttempt: (
      record: DeliveryRecord,
      status: DeliveryStatus,
      error: unknown,
    ) => void,
  ) {
    this.limits = new OriginLimits(settings);
  }

  /** Gives every delivery back to the queue. Attempts that it cuts off do not count. */
  interrupt(): void {
    this.limits.close();
    this.interruption = new LoopwireError(ErrorCodes.CLOSED, 'Interrupted');
    for (const cancellation of this.underWay)
      cancellation.cancel(this.interruption);
  }

  /** Makes one attempt, frees its slot and settles the lease. Never rejects. */
  async attempt(lease: Lease, slot: Slot): Promise<void> {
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
    if (slot.origin.waiters.size > 0) await this.afterRequestsAreSent();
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
        statusCode === HTTP_GONE || PERMANENT_ERRORS.includes(codeOf(error))
          ? undefined
          : nextDelay(this.settings, record.attempts, result.retryAfter);
      if (delay !== undefined) attempt.retryAt = Date.now() + delay;
      status = delay === undefined ? 'dead' : 'pending';
    }
    if (record.attempts.push(attempt) > MAX_RETRIES + 1)
      record.attempts.shift();
    const stored = await lease.settle(status);
    // A failure that was not stored will be tried again, so it is not dead.
    this.onAttempt(record, stored || !error ? status : 'pending', error);
  }

  private afterRequestsAreSent(): Promise<void> {
    // Wait two turns, as undici writes from a `setImmediate` that may follow ours.
    return (this.requestsSent ??= new Promise(resolve =>
      setImmediate(() => {
        this.requestsSent = undefined;
        setImmediate(resolve);
      }),
    ));
  }

  private async transmit(record: DeliveryRecord): Promise<AttemptResult> {
    if (this.interruption) return {error: this.interruption};
    const {timeout} = this.settings;
    const cancellation = new Cancellation();
    const deadline = new Deadline(timeout, () =>
      cancellation.cancel(timeoutError('The attempt', timeout)),
    );
    this.underWay.add(cancellation);
    try {
      if (record.transport === 'topic') {
        await cancellation.race(this.publish(record));
        return {};
      }
      const answer = await this.webhooks.send(record, cancellation);
      if (answer.statusCode < 300) return answer;
      const message = `The receiver answered ${answer.statusCode}`;
      return {...answer, error: callbackError('REJECTED', message)};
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
  // Count from the last `redeliver`: the attempt before it has no `retryAt`.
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
