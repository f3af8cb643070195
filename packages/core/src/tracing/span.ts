import type * as OpenTelemetry from '@opentelemetry/api';
import {codeOf} from '../errors';
import {outsideUnitOfWork} from '../service/unit-of-work';
import {Api, Headers, readTrace, writeTrace} from './trace-headers';

type Attributes = Record<string, string | number | boolean | undefined>;

export interface SpanOptions {
  kind?: 'CLIENT' | 'CONSUMER' | 'PRODUCER';
  attributes?: Attributes;
  /** A `traceparent` among these is the parent, ahead of the running span. */
  headers?: Headers;
  /** Ignores the running span, which in a queue's worker is another caller's. */
  detached?: boolean;
}

// These are the SDK's keys, from `@opentelemetry/core`, which we do not depend on.
const SUPPRESSED = Symbol.for('OpenTelemetry SDK Context Key SUPPRESS_TRACING');
const REQUEST = Symbol.for('OpenTelemetry SDK Context Key RPC_METADATA');
const IDENTIFIER = /^[\w.:-]{1,100}$/;

// Every copy of the API keeps the registered SDK under this global. Looking there
// is cheap, loads nothing, and finds an SDK that starts after our services.
const REGISTRY = Symbol.for('opentelemetry.js.api.1');
const scope = globalThis as {[REGISTRY]?: {trace?: unknown}};

let loadedApi: Api | null | undefined;

/** Gives OpenTelemetry's API, but only while an SDK is registered. */
function tracingApi(): Api | undefined {
  if (!(REGISTRY in scope) || !scope[REGISTRY]?.trace) return undefined;
  if (loadedApi === undefined) loadedApi = loadApi();
  return loadedApi ?? undefined;
}

export function isTracing(): boolean {
  return tracingApi() !== undefined;
}

function loadApi(): Api | null {
  try {
    // Bundlers would insist on resolving a bare `require`.
    return module.require('@opentelemetry/api');
  } catch {
    // An agent may bring a copy that is out of the application's reach.
    return null;
  }
}

/** A span that Loopwire records. Make one only while `isTracing()`. */
export class Span {
  private readonly api: Api = tracingApi()!;
  private readonly span: OpenTelemetry.Span;
  private readonly context: OpenTelemetry.Context;

  constructor(name: string, options: SpanOptions) {
    const {trace, context, ROOT_CONTEXT, SpanKind} = this.api;
    const base = options.detached ? ROOT_CONTEXT : context.active();
    const remote = readTrace(this.api, options.headers);
    const parent = remote ? trace.setSpanContext(base, remote) : base;
    const kind = SpanKind[options.kind ?? 'INTERNAL'];
    this.span = trace
      .getTracer('loopwire')
      .startSpan(name, {kind, attributes: options.attributes}, parent);
    this.context = trace.setSpan(parent, this.span);
  }

  /** Gives a copy of `headers` that makes this span the receiver's parent. */
  inject<H extends Headers | undefined>(headers: H): Headers | H {
    return writeTrace(this.api, headers, this.span.spanContext());
  }

  set(attributes: Attributes): void {
    this.span.setAttributes(attributes);
  }

  /** Runs `work` as the running span, and ends the span when `work` has ended. */
  run<T>(work: () => T): T {
    let result: T;
    try {
      result = this.api.context.with(this.context, work);
    } catch (error) {
      return this.rethrow(error);
    }
    const end = (value: T): T => (this.span.end(), value);
    return result instanceof Promise
      ? (result.then(end, error => this.rethrow(error)) as T)
      : end(result);
  }

  /** Records the error's code or class, but no message: that may quote a payload. */
  fail(error: unknown): void {
    const type = [codeOf(error), (error as Error | undefined)?.name].find(
      text => typeof text === 'string' && IDENTIFIER.test(text),
    );
    this.set({'error.type': String(type ?? '_OTHER')});
    this.span.setStatus({code: this.api.SpanStatusCode.ERROR});
  }

  private rethrow(error: unknown): never {
    this.fail(error);
    this.span.end();
    throw error;
  }
}

/** Adds to the span of the HTTP request, or else to the running one. */
export function describeRequest(attributes: Attributes): void {
  const api = tracingApi();
  if (!api) return;
  const context = api.context.active();
  // Express's instrumentation puts a span for each middleware in between.
  const request = context.getValue(REQUEST) as {span?: OpenTelemetry.Span};
  const span = request?.span ?? api.trace.getSpan(context);
  if (span?.isRecording()) span.setAttributes(attributes);
}

/** Starts work for many callers, outside the first one's trace and transaction. */
export function inBackground<T>(work: () => T): T {
  const api = tracingApi();
  return outsideUnitOfWork(() =>
    api ? api.context.with(api.ROOT_CONTEXT, work) : work(),
  );
}

/**
 * Calls a client library with its instrumentation off. That would record keys,
 * payloads and URLs, put a batch in one caller's trace, and replace `traceparent`.
 */
export function uninstrumented<T>(work: () => T): T {
  const context = tracingApi()?.context;
  if (!context) return work();
  return context.with(context.active().setValue(SUPPRESSED, true), work);
}

/** Adds the running span to headers that are sent later, unless they name one. */
export function withActiveTrace<H extends Headers | undefined>(
  headers: H,
): Headers | H {
  const api = tracingApi();
  if (!api || readTrace(api, headers)) return headers;
  const active = api.trace.getSpanContext(api.context.active());
  return writeTrace(api, headers, active);
}
