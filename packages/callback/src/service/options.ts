import {
  DEFAULT_NAMESPACE,
  invalidOption,
  is,
  OptionsOf,
  readOptions,
  Rule,
  unquote,
  within,
} from '@loopwire/core/internal';
import type {LookupFunction} from 'node:net';
import {Delivery} from '../deliveries/record';
import {readAllowList} from '../destinations/guard';
import {URL_SCHEMES} from '../queues/types';
import {readSecret, SigningKey} from '../webhooks/signature';
import {CallbackServiceOptions} from './types';

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
const MIB = 1024 * 1024;
export const MAX_RETRIES = 100;

// Even with jitter, a delay of this length fits a timer.
const MAX_DAYS = 20;
const delay = is.delay(MAX_DAYS);

const retry: Rule<number[] | undefined> = (value, name) => {
  const delays = is.delays(MAX_DAYS)(value, name);
  if (!delays || delays.length <= MAX_RETRIES) return delays;
  throw invalidOption(name, `must have at most ${MAX_RETRIES} delays`);
};

type SecretSource = (delivery: Delivery) => unknown;

const secret: Rule<SigningKey[] | SecretSource> = (value, name) =>
  typeof value === 'function'
    ? (value as SecretSource)
    : readSecret(value, name);

const pem: Rule<string | Buffer> = (value, name) => {
  if (Buffer.isBuffer(value)) return value;
  // An environment variable has one line, so its line breaks come escaped.
  if (typeof value === 'string') return unquote(value).replaceAll('\\n', '\n');
  throw invalidOption(name, 'must be PEM text or a Buffer');
};

const redisClient: Rule<object> = (value, name) => {
  const client = is.object<{isCluster?: boolean}>('duplicate', 'defineCommand');
  if (!client(value, name).isCluster) return value as object;
  throw invalidOption(name, 'cannot be a Redis Cluster client');
};

export const SERVICE_RULES = {
  url: is.url(...URL_SCHEMES),
  client: redisClient,
  namespace: is.namespace,
  secret,
  credentials: is.func<NonNullable<CallbackServiceOptions['credentials']>>(),
  retry,
  maxRetryAfter: delay,
  timeout: is.timeout,
  allow: readAllowList,
  lookup: is.func<LookupFunction>(),
  tls: is.shape({ca: is.list(pem), cert: pem, key: pem}),
  concurrency: is.integer(),
  maxActive: is.integer(),
  maxPending: is.integer(),
  maxBytes: is.integer(),
  maxPayloadBytes: is.integer(),
  maxDelivered: is.integer(0),
  maxDead: is.integer(0),
  queueTimeout: is.timeout,
  lockDuration: is.timeout,
  drainTimeout: delay,
  publish: is.func<NonNullable<CallbackServiceOptions['publish']>>(),
};

const DEFAULTS = {
  namespace: DEFAULT_NAMESPACE,
  retry: [
    5 * SECOND,
    5 * MINUTE,
    30 * MINUTE,
    ...[2, 5, 10, 14, 20, 24].map(hours => hours * HOUR),
  ],
  maxRetryAfter: HOUR,
  timeout: 15 * SECOND,
  concurrency: 16,
  maxActive: 512,
  maxPending: 10_000,
  maxBytes: 64 * MIB,
  maxPayloadBytes: MIB,
  maxDelivered: 1000,
  maxDead: 10_000,
  queueTimeout: 2 * SECOND,
  lockDuration: 15 * SECOND,
  drainTimeout: 10 * SECOND,
};

/** The options, checked, with defaults, and with durations in milliseconds. */
export type Settings = OptionsOf<typeof SERVICE_RULES> & typeof DEFAULTS;

export function readSettings(options: unknown): Settings {
  const owner = 'CallbackService';
  const given = readOptions(owner, options, SERVICE_RULES);
  return within(owner, () => {
    if (!given.url || !given.client) return {...DEFAULTS, ...given};
    throw invalidOption('client', 'cannot be given together with "url"');
  });
}
