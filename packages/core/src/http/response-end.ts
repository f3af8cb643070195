// The one place that wraps `response.end`.
import {ServerResponse} from 'node:http';

/**
 * Hears that the outcome is final. `body` is what the application passed to
 * `end`. The response waits for a promise, which must not reject.
 */
export type BeforeResponse = (body: Buffer) => Promise<unknown> | void;

/** Sees the body as middleware left it, and gives false to leave it out. */
export type BodyFilter = (body: Buffer) => boolean;

interface Hooks {
  before: BeforeResponse[];
  filter?: BodyFilter;
  /** `end` has been called, and waits for a listener. */
  held: boolean;
}

type End = (this: ServerResponse, ...args: unknown[]) => ServerResponse;

const EMPTY = Buffer.alloc(0);
// Express makes a new property on a response cost several times these.
const hooksOf = new WeakMap<ServerResponse, Hooks>();
/** Each of our wrappers, with the `end` beneath it. */
const wrappers = new WeakMap<object, End>();

/** Calls `listener` when nothing can change the outcome, before the response leaves. */
export function beforeResponse(
  response: ServerResponse,
  listener: BeforeResponse,
): void {
  hook(response).before.push(listener);
}

/**
 * Calls `filter` while the headers can still change. It is not called where
 * middleware sends the headers before the body is known.
 */
export function filterBody(response: ServerResponse, filter: BodyFilter): void {
  hook(response).filter = filter;
}

/** Like `headersSent`, and also true while the end waits for a listener. */
export function hasAnswered(response: ServerResponse): boolean {
  return response.headersSent || hooksOf.get(response)?.held === true;
}

/**
 * Gets beneath middleware that is yet to wrap `end`. `target` is one response,
 * or the prototype that an Express application gives to all of its own.
 */
export function wrapEndFirst(target: ServerResponse): void {
  if (!wrappers.has(target.end)) wrapEnd(target, true);
}

/** Whether nothing but these hooks stands between `end` and Node's own. */
export function hasPlainEnd({end}: ServerResponse): boolean {
  return (wrappers.get(end) ?? end) === ServerResponse.prototype.end;
}

function hook(response: ServerResponse): Hooks {
  const {end} = response;
  if (!wrappers.has(end)) wrapEnd(response, leavesBodyAlone(end));
  let hooks = hooksOf.get(response);
  if (!hooks) hooksOf.set(response, (hooks = {before: [], held: false}));
  return hooks;
}

// `compression` and `express-session` send the headers first, so nothing beneath
// them can rewrite the content.
function leavesBodyAlone(end: Function): boolean {
  return (
    end === ServerResponse.prototype.end ||
    String(end).includes('_implicitHeader')
  );
}

function wrapEnd(target: ServerResponse, isLast: boolean): void {
  const inner = target.end as End;
  const end: End = function (this: ServerResponse, ...args) {
    const hooks = hooksOf.get(this);
    if (!hooks) return inner.apply(this, args);
    // The first answer stands.
    if (hooks.held) return this;
    const body = bodyOf(args);
    const send = (): ServerResponse => {
      const {filter} = hooks;
      if (!filter || !isLast || this.headersSent) {
        return inner.apply(this, args);
      }
      hooks.filter = undefined;
      const callbacks = (): unknown[] => args.filter(isFunction);
      return inner.apply(this, filter(body) ? args : callbacks());
    };
    let waiting: Promise<unknown> | undefined;
    for (const listener of hooks.before.splice(0)) {
      const call = (): Promise<unknown> | void => listener(body);
      waiting = waiting ? waiting.then(call) : (call() ?? undefined);
    }
    if (!waiting) return send();
    hold(this, hooks, waiting, send);
    return this;
  };
  wrappers.set(end, inner);
  target.end = end as ServerResponse['end'];
}

function hold(
  response: ServerResponse,
  hooks: Hooks,
  waiting: Promise<unknown>,
  send: () => unknown,
): void {
  const {statusCode} = response;
  const headers = response.getHeaders();
  hooks.held = true;
  waiting
    .then(() => {
      hooks.held = false;
      // Later code has seen no headers sent, and may have tried to answer.
      if (!response.headersSent) restoreHead(response, statusCode, headers);
      send();
    })
    .catch(error => response.destroy(error));
}

function restoreHead(
  response: ServerResponse,
  statusCode: number,
  headers: ReturnType<ServerResponse['getHeaders']>,
): void {
  response.statusCode = statusCode;
  for (const name of response.getHeaderNames()) {
    if (!(name in headers)) response.removeHeader(name);
  }
  for (const [name, value] of Object.entries(headers)) {
    if (response.getHeader(name) !== value) response.setHeader(name, value!);
  }
}

function bodyOf([chunk, encoding]: unknown[]): Buffer {
  if (Buffer.isBuffer(chunk)) return chunk;
  if (chunk instanceof Uint8Array) return Buffer.from(chunk);
  if (typeof chunk !== 'string') return EMPTY;
  return Buffer.from(
    chunk,
    typeof encoding === 'string' ? (encoding as BufferEncoding) : 'utf8',
  );
}

function isFunction(value: unknown): boolean {
  return typeof value === 'function';
}
