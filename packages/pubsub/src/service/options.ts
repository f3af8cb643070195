import {
  DEFAULT_NAMESPACE,
  invalidOption,
  is,
  OptionsOf,
  readOptions,
  Rule,
  show,
  trim,
  within,
} from '@loopwire/core/internal';
import {isTraceHeader} from '@loopwire/core/tracing';
import {ENGINE_RULES} from '../engines/registry';
import {isModel} from '../schemas/fields';
import type {Ajv} from '../schemas/types';
import {UNPRINTABLE} from '../topics/topic';
import type {Authorize, MessageLog} from './types';

const MAX_HEADER_BYTES = 16_384;
// RabbitMQ routes by CC and BCC.
const RESERVED_HEADER = /^(?:loopwire-|B?CC$|__proto__$)/;
// Tracing headers up to this size do not count, so that a handler can pass on
// the headers of a message that was at the limit.
const MAX_TRACE_BYTES = 512;
const MILLIS = /^\d{13}$/;
const ISO_TIME = /^\d{4}-\d\d-\d\d(?:$|[T ]\d\d:)/i;

// `context` is the caller's own value, so it is passed on unchecked.
const anything = is.data(value => value);
const qos = is.oneOf(0, 1, 2);
const signal = is.object<AbortSignal>('addEventListener');

const route: Rule<OptionsOf<typeof ENGINE_RULES>> = (value, name) => {
  if (typeof value === 'string' || value instanceof URL) {
    return {url: ENGINE_RULES.url(value, name)};
  }
  return typeof (value as {connect?: unknown})?.connect === 'function'
    ? {engine: ENGINE_RULES.engine(value, name)}
    : is.shape(ENGINE_RULES)(value, name);
};

export const SERVICE_RULES = {
  ...ENGINE_RULES,
  routes: is.record(route),
  log: is.object<MessageLog>('append', 'read'),
  createAjv: is.func<() => Ajv>(),
  authorize: is.func<Authorize>(),
  timeout: is.timeout,
  drainTimeout: is.timeout,
  heartbeat: is.timeout,
  retry: is.delays(),
  maxPayloadBytes: is.integer(),
  maxBuffer: is.integer(),
  maxPending: is.integer(),
  maxSubscriptions: is.integer(),
  maxDeadLetters: is.integer(0),
};

export const DEFAULTS = {
  namespace: DEFAULT_NAMESPACE,
  timeout: 10_000,
  drainTimeout: 10_000,
  heartbeat: 15_000,
  retry: [100, 1000, 5000],
  maxPayloadBytes: 1024 * 1024,
  maxBuffer: 10_000,
  maxPending: 100_000,
  maxSubscriptions: 100_000,
  maxDeadLetters: 10_000,
};

/** The service's options, with durations in milliseconds. */
export type Settings = OptionsOf<typeof SERVICE_RULES> & typeof DEFAULTS;

export function readSettings(options: unknown): Settings {
  return {...DEFAULTS, ...readOptions('PubSub', options, SERVICE_RULES)};
}

const headerValue = is.rule('text without control characters', value =>
  ['string', 'number', 'boolean'].includes(typeof value) &&
  !UNPRINTABLE.test(String(value))
    ? String(value)
    : undefined,
);

export const headersRule: Rule<Record<string, string> | undefined> = (
  value,
  name,
) => {
  const result: Record<string, string> = {};
  let size = 0;
  for (const [key, item] of Object.entries(is.object<object>()(value, name))) {
    if (item === undefined) continue;
    if (!key || Buffer.byteLength(key) > 128 || UNPRINTABLE.test(key)) {
      const rule = 'a name is 1 to 128 bytes of printable text';
      throw invalidOption(name, `has the name ${show(key)}, but ${rule}`);
    }
    if (RESERVED_HEADER.test(key)) {
      throw invalidOption(name, `has the reserved name ${show(key)}`);
    }
    result[key] = headerValue(item, `${name}.${key}`);
    const bytes = Buffer.byteLength(result[key]);
    // Only the lower-case spelling is exempt, which bounds the uncounted bytes.
    const isTrace = isTraceHeader(key) && key === key.toLowerCase();
    if (isTrace && bytes <= MAX_TRACE_BYTES) continue;
    size += Buffer.byteLength(key) + bytes;
  }
  if (size > MAX_HEADER_BYTES) {
    throw invalidOption(name, `has more than ${MAX_HEADER_BYTES} bytes`);
  }
  return Object.keys(result).length > 0 ? result : undefined;
};

const contentType = is.rule('a media type such as "text/csv"', value =>
  typeof value === 'string' &&
  /^[!-~]+\/[ -~]+$/.test(value.trim()) &&
  value.length <= 255
    ? value.trim()
    : undefined,
);

export const PUBLISH_RULES = {
  headers: headersRule,
  contentType,
  qos,
  retain: is.flag,
  mandatory: is.flag,
  context: anything,
};
export const REQUEST_RULES = {
  headers: headersRule,
  contentType,
  qos,
  context: anything,
  timeout: is.timeout,
  signal,
};

export type PublishSettings = OptionsOf<typeof PUBLISH_RULES>;
export type RequestSettings = OptionsOf<typeof REQUEST_RULES>;

// A blank name is refused and not ignored: without a group, every instance
// would handle every message.
const groupName = is.data(
  is.rule('1 to 255 bytes of printable text', value => {
    const text = typeof value === 'string' ? trim(value) : '';
    const fits = text && Buffer.byteLength(text) <= 255;
    return fits && !UNPRINTABLE.test(text) ? text : undefined;
  }),
);

const since = is.rule('a message id or a time', value => {
  let time = value instanceof Date || typeof value === 'number' ? value : NaN;
  if (typeof value === 'string' && value.length <= 255) {
    const text = value.trim();
    if (MILLIS.test(text)) time = Number(text);
    else if (ISO_TIME.test(text)) time = Date.parse(text);
    else return text || undefined;
  }
  const date = new Date(time);
  return isNaN(date.getTime()) ? undefined : date;
});

const schema = is.rule<object>(
  'a class with @model(), or a JSON schema',
  value =>
    isModel(value) || (typeof value === 'object' && !Array.isArray(value))
      ? (value ?? undefined)
      : undefined,
);

// A blank template is refused and not ignored, which would lose the order.
const orderBy = is.data(
  is.rule('a template such as "{id}"', value =>
    typeof value === 'string' ? trim(value) || undefined : undefined,
  ),
);

const SUBSCRIBER_RULES = {
  group: groupName,
  queue: groupName,
  durable: is.flag,
  prefetch: is.integer(1, 65_535),
  maxDeliveries: is.integer(),
  maxDeadLetters: is.integer(0),
  orderBy,
  signal,
  qos,
  maxBuffer: is.integer(),
  overflow: is.oneOf('error', 'drop-oldest', 'drop-newest'),
  onGap: is.func<() => unknown>(),
  raw: is.flag,
  schema,
  defer: is.flag,
  context: anything,
};
const concurrency = is.integer(1, 65_535);
const SUBSCRIBE_RULES = {
  subscribe: {...SUBSCRIBER_RULES, since, concurrency, retry: is.delays()},
  iterator: {...SUBSCRIBER_RULES, since},
  respond: {...SUBSCRIBER_RULES, concurrency},
};

const GROUP_OPTIONS = [
  'durable',
  'prefetch',
  'maxDeliveries',
  'maxDeadLetters',
  'orderBy',
] as const;

export const DEAD_LETTER_RULES = {
  group: groupName,
  limit: is.integer(1, 1000),
  offset: is.integer(0),
};

export type SubscribeSettings = OptionsOf<typeof SUBSCRIBE_RULES.subscribe>;

export function readSubscribeOptions(
  options: unknown,
  kind: keyof typeof SUBSCRIBE_RULES = 'subscribe',
): SubscribeSettings {
  const rules = SUBSCRIBE_RULES[kind];
  const read = readOptions(kind, options, rules) as SubscribeSettings;
  read.group ??= read.queue;
  within(kind, () => {
    if (read.schema && read.raw) {
      throw invalidOption('schema', 'cannot go with "raw": bytes have none');
    }
    if (read.group && read.since) {
      const why = 'a group keeps its own place';
      throw invalidOption('since', `cannot go with "group": ${why}`);
    }
    for (const name of GROUP_OPTIONS) {
      if (read[name] && !read.group)
        throw invalidOption(name, 'needs a "group"');
    }
    const {maxDeliveries, prefetch = 1, concurrency: running = 1} = read;
    if (maxDeliveries === 1 && prefetch > running) {
      const why = 'a crash would make dead letters of the messages that wait';
      throw invalidOption(
        'prefetch',
        `cannot be above "concurrency" when "maxDeliveries" is 1: ${why}`,
      );
    }
  });
  return read;
}
