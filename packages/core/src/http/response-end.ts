// The only file that wraps a response's `end` and `write`. All of Loopwire's hooks
// share its wrappers, so none can hide another.
//
// Middleware wraps `end` too, so there may be two wrappers of ours. The one above
// middleware runs the `beforeResponse` listeners, and the one beneath it runs the
// body filter. Without such middleware, the one beneath does both.
import {ServerResponse} from 'node:http';
import {BodyFilter, MiddlewareOutput} from './middleware-output';
import {canEditHead} from './response-head';
import {wrapMethod} from './wrap-method';

/**
 * Hears that the outcome is final. `body` is what the application passed to
 * `end`. The response waits for a promise, which must not reject.
 */
export type BeforeResponse = (body: Buffer) => Promise<unknown> | void;

interface Hooks {
  listeners: BeforeResponse[];
  /** Is set while `end` has been called, and waits for a listener. */
  waiting?: Promise<unknown>;
  filter?: BodyFilter;
  output?: MiddlewareOutput;
}

type Send = (this: ServerResponse, ...args: unknown[]) => unknown;
type End = ServerResponse['end'];

const EMPTY = Buffer.alloc(0);
// On a response of Express's, a new property costs several times a map's entry.
const hooksOf = new WeakMap<ServerResponse, Hooks>();
/** Each of our wrappers of `end`, with the function that it replaced. */
const wrappers = new WeakMap<object, unknown>();

/** Calls `listener` when nothing can change the outcome, before the response leaves. */
export function beforeResponse(
  response: ServerResponse,
  listener: BeforeResponse,
): void {
  hook(response).listeners.push(listener);
}

/**
 * Calls `filter` with the final content, while the headers can still change. It is
 * not called for a stream, or where middleware hides the content from us.
 */
export function filterBody(response: ServerResponse, filter: BodyFilter): void {
  hook(response).filter = filter;
}

/**
 * Like `headersSent`, and also true while the end waits for a listener, or after an
 * `end` that sent nothing because the client had left.
 */
export function hasAnswered(response: ServerResponse): boolean {
  const {headersSent, writableEnded} = response;
  return headersSent || writableEnded || !!listenersDone(response);
}

/** Gives a promise if the end waits for a listener. It settles after the last one. */
export function listenersDone(
  response: ServerResponse,
): Promise<unknown> | undefined {
  return hooksOf.get(response)?.waiting;
}

/** Whether nothing but these hooks stands between `end` and Node's own. */
export function hasPlainEnd({end}: ServerResponse): boolean {
  return (wrappers.get(end) ?? end) === ServerResponse.prototype.end;
}

/** Ends a response that `hasPlainEnd`, and skips our wrappers if they have no work. */
export function endPlainly(response: ServerResponse, body?: Buffer): void {
  const {end} = hooksOf.has(response) ? response : ServerResponse.prototype;
  (end as Send).call(response, body);
}

/**
 * Puts our wrappers on one response, or on the prototype of many, before
 * middleware adds its own above them. Gives the function that takes them off.
 */
export function wrapBeneath(target: ServerResponse): () => void {
  const {end} = target;
  const undoEnd = wrapMethod(target, 'end', inner => wrapEnd(inner, true, end));
  if (!canEditHead()) return undoEnd;
  const undoWrite = wrapMethod(target, 'write', wrapWrite);
  return () => (undoEnd(), undoWrite());
}

function hook(response: ServerResponse): Hooks {
  const {end} = response;
  if (!wrappers.has(end)) {
    response.end = wrapEnd(end, end === ServerResponse.prototype.end, end);
  }
  let hooks = hooksOf.get(response);
  if (!hooks)
    hooksOf.set(response, (hooks = {listeners: [], waiting: undefined}));
  return hooks;
}

function wrapEnd(innerEnd: End, isBeneath: boolean, replaced: End): End {
  const inner = innerEnd as Send;
  function end(this: ServerResponse, ...args: unknown[]): unknown {
    const hooks = hooksOf.get(this);
    if (!hooks) return inner.apply(this, args);
    // Ignore a second `end` while the first is waiting for a listener.
    if (hooks.waiting) return this;
    const body = bodyOf(args);
    const send = (): unknown => {
      if (isBeneath)
        return inner.apply(this, runFilter(this, hooks, body, args));
      if (hooks.filter && !this.headersSent && canEditHead()) {
        hooks.output ??= new MiddlewareOutput(this, body);
      }
      return inner.apply(this, args);
    };
    const waiting = runListeners(hooks, body);
    if (!waiting) return send();
    sendAfter(waiting, this, hooks, send);
    return this;
  }
  wrappers.set(end, replaced);
  return end as End;
}

/** Runs the listeners in turn, also those that a listener adds. */
function runListeners(hooks: Hooks, body: Buffer): Promise<unknown> | void {
  while (hooks.listeners.length > 0) {
    const waiting = hooks.listeners.shift()!(body);
    if (waiting) return waiting.then(() => runListeners(hooks, body));
  }
}

function wrapWrite(innerWrite: ServerResponse['write']): typeof innerWrite {
  const inner = innerWrite as Send;
  return function write(this: ServerResponse, ...args: unknown[]): boolean {
    const output = hooksOf.get(this)?.output;
    if (!output?.isHolding) return inner.apply(this, args) as boolean;
    // Copy the chunk, because its writer may reuse it after the callback.
    output.add(Buffer.from(bodyOf(args)), bytes => inner.call(this, bytes));
    for (const callback of callbacksIn(args)) process.nextTick(callback);
    return true;
  };
}

/** Runs the filter, if it still can, and gives the arguments for Node's `end`. */
function runFilter(
  response: ServerResponse,
  hooks: Hooks,
  body: Buffer,
  args: unknown[],
): unknown[] {
  const {filter, output} = hooks;
  if (!filter) return args;
  hooks.filter = undefined;
  if (!response.headersSent) return filter(body) ? args : callbacksIn(args);
  if (!output?.isHolding) return args;
  return [output.finish(body, filter), ...callbacksIn(args)];
}

function sendAfter(
  waiting: Promise<unknown>,
  response: ServerResponse,
  hooks: Hooks,
  send: () => unknown,
): void {
  const {statusCode} = response;
  const headers = response.getHeaders();
  const restoreHead = (): void => {
    response.statusCode = statusCode;
    for (const name of response.getHeaderNames()) {
      if (!(name in headers)) response.removeHeader(name);
    }
    for (const [name, value] of Object.entries(headers)) {
      if (response.getHeader(name) !== value) response.setHeader(name, value!);
    }
  };
  hooks.waiting = waiting
    .then(() => {
      hooks.waiting = undefined;
      // Later code has seen no headers sent, and may have tried to answer.
      if (!response.headersSent) restoreHead();
      send();
    })
    .catch(error => response.destroy(error));
}

function bodyOf([chunk, encoding]: unknown[]): Buffer {
  if (Buffer.isBuffer(chunk)) return chunk;
  if (chunk instanceof Uint8Array) return Buffer.from(chunk);
  if (typeof chunk !== 'string') return EMPTY;
  const name = typeof encoding === 'string' ? encoding : 'utf8';
  return Buffer.from(chunk, name as BufferEncoding);
}

function callbacksIn(args: unknown[]): Function[] {
  return args.filter((arg): arg is Function => typeof arg === 'function');
}
