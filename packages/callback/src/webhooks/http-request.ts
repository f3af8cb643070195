import type {Dispatcher} from 'undici';

// The response's body is read only so that the connection can be used again.
const MAX_RESPONSE_BYTES = 64 * 1024;
// A request body of this size fits the receiver's buffers, even if it is not read.
const SMALL_UPLOAD = 16 * 1024;

/** Ends one attempt early, like an `AbortController`, at far less cost for each. */
export class Cancellation {
  reason?: Error;
  /** The step that is running sets this, to hear of the cancellation. */
  listener?: (reason: Error) => void;

  cancel(reason: Error): void {
    if (this.reason) return;
    this.reason = reason;
    this.listener?.(reason);
  }

  /** Waits for the user's `work`, which cannot be stopped, or for the cancellation. */
  race<T>(work: T | PromiseLike<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      Promise.resolve(work).then(resolve, reject);
      if (this.reason) reject(this.reason);
      this.listener = reject;
    });
  }
}

export interface ReceiverResponse {
  statusCode: number;
  /** The wait that `Retry-After` asks for, in milliseconds. */
  retryAfter: number;
}

/**
 * Makes one request, and follows no redirect. Once the status has arrived it is
 * the outcome, whatever becomes of the body.
 */
export function sendRequest(
  dispatcher: Dispatcher,
  request: Dispatcher.DispatchOptions & {body: Buffer | null},
  cancellation: Cancellation,
): Promise<ReceiverResponse> {
  return new Promise((resolve, reject) => {
    let answer: ReceiverResponse | undefined;
    let running: Dispatcher.DispatchController | undefined;
    let bytes = 0;
    const end = (error: Error): void =>
      answer ? resolve(answer) : reject(error);
    if (cancellation.reason) return end(cancellation.reason);
    cancellation.listener = reason => {
      end(reason);
      running?.abort(reason);
    };
    dispatcher.dispatch(request, {
      onRequestStart(controller) {
        running = controller;
        if (cancellation.reason) controller.abort(cancellation.reason);
      },
      onResponseStart(controller, statusCode, headers) {
        if (statusCode < 200) return;
        answer = {statusCode, retryAfter: retryAfterOf(headers)};
        // The receiver may have stopped reading, and would block the next webhook.
        if (statusCode >= 300 && (request.body?.length ?? 0) > SMALL_UPLOAD) {
          controller.abort(new Error('Refused'));
        }
      },
      onResponseData(controller, chunk) {
        bytes += chunk.length;
        if (bytes > MAX_RESPONSE_BYTES) controller.abort(new Error('Too long'));
      },
      onResponseEnd() {
        if (answer) resolve(answer);
        else end(new Error('The response had no final status'));
      },
      onResponseError: (_, error) => end(error),
    });
  });
}

type Header = string | string[] | undefined;

/**
 * The milliseconds that a response's `Retry-After` asks for: seconds, or a date
 * (RFC 9110, section 10.2.3). That is a time on the receiver's clock, so it is
 * compared with the response's `Date`.
 */
export function retryAfterOf(headers: Record<string, Header>): number {
  if (headers['retry-after'] === undefined) return 0;
  const text = firstOf(headers['retry-after']);
  if (/^\d+(?:\.\d+)?$/.test(text)) return Number(text) * 1000;
  const now = parseDate(firstOf(headers.date)) ?? Date.now();
  return (parseDate(text) ?? now) - now;
}

function firstOf(header: Header = ''): string {
  return (Array.isArray(header) ? header[0] : header).trim();
}

// An HTTP date is always in GMT, also in the form that does not say so.
function parseDate(text: string): number | undefined {
  if (!/^[a-z]{3}/i.test(text)) return undefined;
  const date = Date.parse(/GMT$/i.test(text) ? text : `${text} GMT`);
  return Number.isNaN(date) ? undefined : date;
}
