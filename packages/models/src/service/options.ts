import {
  invalidOption,
  is,
  OptionsOf,
  readOptions,
  Rule,
  toMillis,
  within,
} from '@loopwire/core/internal';
import type {PubSubService} from '@loopwire/pubsub';
import {CacheLike, ModelsOptions} from '../types';
import {DEFAULT_PREFIX, prefixRule} from '../wire';

function lazy<T>(...methods: string[]): Rule<() => T | Promise<T>> {
  return (value, name) => {
    if (typeof value === 'function') return value as () => T;
    const checked = is.object<T>(...methods)(value, name);
    return () => checked;
  };
}

const OUTBOX_DEFAULTS = {
  pollInterval: 1000,
  lease: 5000,
  inboxRetention: 7 * 86_400_000,
};

const OUTBOX_RULES = {
  pollInterval: is.timeout,
  lease: is.timeout,
  inboxRetention: is.numeric('a duration of 1 ms or more', value => {
    const millis = toMillis(value);
    return millis && Number.isFinite(millis) ? Math.ceil(millis) : undefined;
  }),
};

const outbox: Rule<typeof OUTBOX_DEFAULTS | undefined> = (value, name) => {
  if (typeof value === 'object') {
    return {...OUTBOX_DEFAULTS, ...readOptions(name, value, OUTBOX_RULES)};
  }
  return is.flag(value, name) ? OUTBOX_DEFAULTS : undefined;
};

export const SHARED_RULES = {
  prefix: prefixRule,
  queue: is.text,
  authenticate: is.func<NonNullable<ModelsOptions['authenticate']>>(),
  authorize: is.func<NonNullable<ModelsOptions['authorize']>>(),
  concurrency: is.integer(1, 10_000),
  // A page's ids are the parameters of one statement.
  pageSize: is.integer(1, 10_000),
  retry: is.delays(),
  maxPending: is.integer(),
  maxPendingBytes: is.integer(),
  maxTransactionChanges: is.integer(),
  drainTimeout: is.timeout,
  outbox,
};

const RULES = {
  ...SHARED_RULES,
  pubsub: lazy<PubSubService>('publish', 'respond'),
  cache: lazy<CacheLike | undefined>('invalidate'),
  callback: lazy<unknown>('send'),
};

const DEFAULTS = {
  prefix: DEFAULT_PREFIX,
  concurrency: 100,
  retry: [100, 400, 1500, 3000, ...Array<number>(59).fill(5000)],
  maxPending: 10_000,
  maxPendingBytes: 32 * 2 ** 20,
  maxTransactionChanges: 1_000_000,
  drainTimeout: 10_000,
};

/** The options, checked, with defaults, and with durations in milliseconds. */
export type Settings = OptionsOf<typeof RULES> &
  typeof DEFAULTS & {pubsub: ReturnType<typeof RULES.pubsub>};

export function readSettings(options: unknown): Settings {
  const owner = 'ModelsService';
  const {pubsub, ...given} = readOptions(owner, options, RULES);
  return within(owner, () => {
    if (!pubsub) throw invalidOption('pubsub', 'is needed');
    return {...DEFAULTS, ...given, pubsub};
  });
}
