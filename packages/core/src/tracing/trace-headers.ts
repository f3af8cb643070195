// Reads and writes W3C Trace Context. The registered propagator is not used: it
// may use other headers, and would send baggage to other people's webhooks.
import type {SpanContext} from '@opentelemetry/api';

export type Api = typeof import('@opentelemetry/api');
export type Headers = Record<string, string>;

const NAME = /^trace(?:parent|state)$/i;
// Trace Context §3.2: only a version after 00 may have more fields.
const TRACEPARENT =
  /^(?!ff|00.{54})[\da-f]{2}-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})(?:-|$)/;

export function isTraceHeader(name: string): boolean {
  return NAME.test(name);
}

/** Gives nothing where `traceparent` is absent or malformed. */
export function readTrace(
  api: Api,
  headers?: Headers,
): SpanContext | undefined {
  const found: Partial<Headers> = {};
  for (const name in headers) {
    if (isTraceHeader(name)) found[name.toLowerCase()] = String(headers[name]);
  }
  const fields = TRACEPARENT.exec(found.traceparent?.trim() ?? '');
  if (!fields) return undefined;
  const [, traceId, spanId, flags] = fields;
  const {tracestate} = found;
  const parent: SpanContext = {
    traceId,
    spanId,
    traceFlags: parseInt(flags, 16),
    traceState: tracestate ? api.createTraceState?.(tracestate) : undefined,
    isRemote: true,
  };
  return api.isSpanContextValid(parent) ? parent : undefined;
}

/** Gives a copy of `headers` that names this span. */
export function writeTrace<H extends Headers | undefined>(
  api: Api,
  headers: H,
  span: SpanContext | undefined,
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
