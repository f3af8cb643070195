import type * as OpenTelemetry from '@opentelemetry/api';
import {codeOf} from '../errors';
import {warnOfUnexpectedMember} from '../libraries';
import {outsideUnitOfWork} from '../service/unit-of-work';

type Headers = Record<string, string>;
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
const TRACE_HEADER = /^trace(?:parent|state)$/i;
// Trace Context §3.2: only a version after 00 may have more fields.
const TRACEPARENT =
  /^(?!ff|00.{54})[\da-f]{2}-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})(?:-|$)/;

// Every copy of the API keeps the registered SDK under this global. Looking there
// is cheap, loads nothing, and finds an SDK that starts after our services.
const REGISTRY = Symbol.for('opentelemetry.js.api.1');
const scope = globalThis as {[REGISTRY]?: {trace?: unknown}};

/** Is set once `isTracing()` has given true. */
let api: typeof OpenTelemetry;
let hasApi: boolean | undefined;
let isSuppressionChecked = false;

/** Whether an SDK is registered, and OpenTelemetry's API can be loaded. */
export function isTracing(): boolean {
  if (!(REGISTRY in scope) || !scope[REGISTRY]?.trace) return false;
  return (hasApi ??= loadApi());
}

function loadApi(): boolean {
  try {
    // Bundlers would insist on resolving a bare `require`.
    api = module.require('@opentelemetry/api');
    return true;
  } catch {
    // An agent may bring a copy that is out of the application's reach.
    return false;
  }
}

/** A span that Loopwire records. Make one only while `isTracing()`. */
export class Span {
  private readonly span: OpenTelemetry.Span;
  private readonly context: OpenTelemetry.Context;

  constructor(name: string, options: SpanOptions) {
    const {trace, context, ROOT_CONTEXT, SpanKind} = api;
    const base = options.detached ? ROOT_CONTEXT : context.active();
    const remote = readTrace(options.headers);
    const parent = remote ? trace.setSpanContext(base, remote) : base;
    const kind = SpanKind[options.kind ?? 'INTERNAL'];
    this.span = trace
      .getTracer('loopwire')
      .startSpan(name, {kind, attributes: options.attributes}, parent);
    this.context = trace.setSpan(parent, this.span);
  }

  /** Gives a copy of `headers` that makes this span the receiver's parent. */
  inject<H extends Headers | undefined>(headers: H): Headers | H {
    return writeTrace(headers, this.span.spanContext());
  }

  set(attributes: Attributes): void {
    this.span.setAttributes(attributes);
  }

  /** Runs `work` as the running span, and ends the span when `work` has ended. */
  run<T>(work: () => T): T {
    let result: T;
    try {
      result = api.context.with(this.context, work);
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
    this.span.setStatus({code: api.SpanStatusCode.ERROR});
  }

  private rethrow(error: unknown): never {
    this.fail(error);
    this.span.end();
    throw error;
  }
}

/** Adds to the span of the HTTP request, or else to the running one. */
export function describeRequest(attributes: Attributes): void {
  if (!isTracing()) return;
  const context = api.context.active();
  // Express's instrumentation puts a span for each middleware in between. If the
  // SDK has nothing under this key, the attributes go to that span instead.
  const request = context.getValue(REQUEST) as {span?: OpenTelemetry.Span};
  const span = request?.span ?? api.trace.getSpan(context);
  if (span?.isRecording?.()) span.setAttributes(attributes);
}

/** Starts work for many callers, outside the first one's trace and transaction. */
export function inBackground<T>(work: () => T): T {
  return outsideUnitOfWork(() =>
    isTracing() ? api.context.with(api.ROOT_CONTEXT, work) : work(),
  );
}

/**
 * Calls a client library with its instrumentation off. That would record keys,
 * payloads and URLs, put a batch in one caller's trace, and replace `traceparent`.
 */
export function uninstrumented<T>(work: () => T): T {
  if (!isTracing()) return work();
  const context = api.context.active().setValue(SUPPRESSED, true);
  if (!isSuppressionChecked) checkSuppression(context);
  return api.context.with(context, work);
}

function checkSuppression(context: OpenTelemetry.Context): void {
  isSuppressionChecked = true;
  // This span is never ended, so it is not exported even if it is recorded.
  const probe = api.trace.getTracer('loopwire').startSpan('probe', {}, context);
  if (!probe.isRecording()) return;
  warnOfUnexpectedMember({
    library: '@opentelemetry/core',
    member: 'the context key SUPPRESS_TRACING',
    consequence: "instrumented clients may record Loopwire's keys and payloads",
  });
}

/** Adds the running span to headers that are sent later, unless they name one. */
export function withActiveTrace<H extends Headers | undefined>(
  headers: H,
): Headers | H {
  if (!isTracing() || readTrace(headers)) return headers;
  const active = api.trace.getSpanContext(api.context.active());
  return writeTrace(headers, active);
}

export function isTraceHeader(name: string): boolean {
  return TRACE_HEADER.test(name);
}

/**
 * Reads W3C Trace Context, if it is there and well formed. The SDK's propagator is
 * not used: it may use other headers, and would send baggage to others' webhooks.
 */
function readTrace(headers?: Headers): OpenTelemetry.SpanContext | undefined {
  const found: Partial<Headers> = {};
  for (const name in headers) {
    if (isTraceHeader(name)) found[name.toLowerCase()] = String(headers[name]);
  }
  const fields = TRACEPARENT.exec(found.traceparent?.trim() ?? '');
  if (!fields) return undefined;
  const [, traceId, spanId, flags] = fields;
  const {tracestate} = found;
  const parent: OpenTelemetry.SpanContext = {
    traceId,
    spanId,
    traceFlags: parseInt(flags, 16),
    traceState: tracestate ? api.createTraceState?.(tracestate) : undefined,
    isRemote: true,
  };
  return api.isSpanContextValid(parent) ? parent : undefined;
}

/** Gives a copy of `headers` that names this span. */
function writeTrace<H extends Headers | undefined>(
  headers: H,
  span: OpenTelemetry.SpanContext | undefined,
): Headers | H {
  if (!span || !api.isSpanContextValid(span)) return headers;
  const copy = Object.fromEntries(
    Object.entries<string>(headers ?? {}).filter(
      ([name]) => !isTraceHeader(name),
    ),
  );
  const flags = span.traceFlags.toString(16).padStart(2, '0');
  copy.traceparent = `00-${span.traceId}-${span.spanId}-${flags}`;
  const state = span.traceState?.serialize();
  if (state) copy.tracestate = state;
  return copy;
}
