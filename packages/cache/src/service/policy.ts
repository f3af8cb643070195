import {ErrorCodes} from '@loopwire/core';
import {is, OptionsOf, Rule, toMillis} from '@loopwire/core/internal';
import {joinTags} from './names';
import type {ReadOptions} from './types';

/** An option that is computed from the loaded value. */
type OfValue<R> = (value: never) => R;

/** The options of a call, checked and with defaults. Times are in milliseconds. */
export interface Policy extends ReadOptions {
  /** How long the value is fresh, or until when. 0 means until it is removed. */
  ttl: number | Date | OfValue<unknown>;
  /** The tags that are known before the load. */
  tags: readonly string[];
  /** Gives more tags, from the loaded value. */
  tagsOf?: OfValue<unknown>;
  /** @internal Gives the tags that each entry of the present caller has. */
  callerTags?: () => string[];
  /** How long past its ttl the value is served while it is reloaded. */
  staleWhileRevalidate: number;
  /** How long past its ttl the value is served when its reload fails. */
  staleIfError: number;
  /** The limit for one attempt of the loader. */
  timeout?: number;
  /** The delay before each further attempt. */
  retry: readonly number[];
  /** Whether to load even if a fresh value is stored. */
  fresh?: boolean;
  /** With `false`, the loader's database queries add no tags. */
  track?: boolean;
  /** Gives `false` for a value that is not to be stored. */
  shouldCache?: OfValue<unknown>;
  /** Whether an error is an outage, and so may be retried or covered by a stale value. */
  allowsStale: (error: unknown) => boolean;
  /** @internal `Class.method`, where a method is the loader. */
  label?: string;
  /** @internal Gives the cache's copy of a value, if the loader has made one. */
  snapshotOf?: (value: never) => {value: unknown; size: number} | undefined;
  /** Is told why a value was not stored. The reason is empty for a temporary cause. */
  onSkip?: (reason: string) => void;
}

const TTL = "a duration (seconds, or text such as '5 mins') or a Date";

export const fixedTtl = is.rule<number | Date>(TTL, value => {
  if (!(value instanceof Date)) return toMillis(value);
  return Number.isNaN(value.getTime()) ? undefined : value;
});

function orFunction<T>(rule: Rule<T>): Rule<T | OfValue<unknown>> {
  return (value, name) =>
    typeof value === 'function'
      ? (value as OfValue<unknown>)
      : rule(value, name);
}

export const DEFAULT_RULES = {
  ttl: is.duration,
  staleWhileRevalidate: is.duration,
  staleIfError: is.duration,
  timeout: is.timeout,
  retry: is.delays(),
};

export const READ_RULES = {
  copy: is.flag,
  model: is.func<NonNullable<ReadOptions['model']>>(),
};

export const SET_RULES = {
  ttl: orFunction(fixedTtl),
  tags: is.data(orFunction(value => joinTags([], value))),
  staleWhileRevalidate: is.duration,
  staleIfError: is.duration,
};

export const RESOLVE_RULES = {
  ...DEFAULT_RULES,
  ...SET_RULES,
  ...READ_RULES,
  fresh: is.flag,
  track: is.flag,
  shouldCache: is.func<OfValue<unknown>>(),
};

/** A 4xx is an answer and no outage. So is a missing entity, which has no status. */
function isOutage(error: unknown): boolean {
  const {statusCode, status, code} = Object(error) as Record<string, unknown>;
  if (code === ErrorCodes.TIMEOUT) return true;
  const number = Number(statusCode ?? status);
  return code !== 'ENTITY_NOT_FOUND' && !(number >= 400 && number < 500);
}

const BASE: Policy = {
  ttl: 0,
  tags: [],
  staleWhileRevalidate: 0,
  staleIfError: 0,
  retry: [],
  allowsStale: isOutage,
};

export function toPolicy(
  options: OptionsOf<typeof RESOLVE_RULES>,
  defaults: Policy = BASE,
): Policy {
  const {tags = [], ...rest} = options;
  return typeof tags === 'function'
    ? {...defaults, ...rest, tagsOf: tags}
    : {...defaults, ...rest, tags};
}

/** A ttl can stand for the options of a call. */
export function asOptions(input: unknown): unknown {
  const isTtl = typeof input !== 'object' || input instanceof Date;
  return isTtl ? {ttl: input} : input;
}

/** Gives the `known` tags, with those that the `tags` option computes from the value. */
export function tagsOfValue(
  value: unknown,
  policy: Policy,
  known = policy.tags,
): readonly string[] {
  const {tagsOf, callerTags} = policy;
  if (!tagsOf && !callerTags) return known;
  return joinTags(known, [
    tagsOf?.(value as never) ?? [],
    callerTags?.() ?? [],
  ]);
}

/** How long an entry will be kept: 0 without end, or `undefined` if not yet known. */
export function lifetimeOf(policy: Policy): number | undefined {
  const {ttl} = policy;
  if (typeof ttl === 'function') return undefined;
  if (ttl === 0) return 0;
  const fresh = ttl instanceof Date ? ttl.getTime() - Date.now() : ttl;
  const stale = Math.max(policy.staleWhileRevalidate, policy.staleIfError);
  return Math.max(1, fresh + stale);
}
