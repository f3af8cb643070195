// Reads and checks the arguments of the cache's decorators.
import {MetadataAccessor, MetadataInspector} from '@loopback/core';
import {Template} from '@loopwire/core';
import {
  invalidOption,
  is,
  OptionsOf,
  Rule,
  unquote,
} from '@loopwire/core/internal';
import {AsyncLocalStorage} from 'node:async_hooks';
import {CACHE_METADATA_KEY} from '../keys';
import {shortDigestOf} from '../service/names';
import {CacheInternals} from '../service/cache-internals';
import {Policy} from '../service/policy';
import {CacheMetadata} from '../types';
import {Tag, tagRule} from './tags';

/** Holds the arguments of each `@cache.invalidate` on a method. */
export const INVALIDATE_METADATA_KEY = MetadataAccessor.create<
  {tags: unknown[]}[],
  MethodDecorator
>('loopwire:cache:invalidate');

/** Gives the arguments of a method's `@cache`, or `undefined` if it has none. */
export function getCacheMetadata(
  controllerClass: Function,
  methodName: string,
): CacheMetadata | undefined {
  return MetadataInspector.getMethodMetadata(
    CACHE_METADATA_KEY,
    controllerClass.prototype,
    methodName,
  );
}

// RFC 9110, section 5.5
const FIELD_VALUE = /^[\t -~]+$/;

/** `reauthorizeAfter` is in milliseconds, and absent on a public route. */
export interface EdgeSettings {
  reauthorizeAfter?: number;
}

const edgeRule: Rule<EdgeSettings | undefined> = (value, name) => {
  if (typeof value !== 'object') return is.flag(value, name) ? {} : undefined;
  const edge = is.shape({reauthorizeAfter: is.timeout})(value, name);
  if (edge.reauthorizeAfter) return edge;
  throw invalidOption(name, 'needs "reauthorizeAfter", or must be true');
};

export const ignoreRule = is.commaList<string | object>((value, name) =>
  value instanceof AsyncLocalStorage ? value : is.bindingKey(value, name),
);

export const verifyRule = is.numeric('a number from 0 to 1', value => {
  const text = typeof value === 'string' ? unquote(value) : '';
  const share = /^\d*\.?\d+(?:e-\d+)?$/i.test(text) ? Number(text) : value;
  const isShare = typeof share === 'number' && share >= 0 && share <= 1;
  return isShare ? share : undefined;
});

export const tagsRule = is.list(tagRule);

const varyRule: Rule<string> = (value, name) => {
  const header = is.headerName(value, name);
  if (header !== '*') return header;
  throw invalidOption(name, 'must be the name of a header, not "*"');
};

const RULES = {
  tags: is.data(tagsRule),
  vary: is.commaList(varyRule),
  ignore: ignoreRule,
  key: is.data(tagRule),
  scope: is.oneOf('user', 'shared', 'tenant'),
  edge: edgeRule,
  track: is.flag,
  verify: verifyRule,
  staleWhileRevalidate: is.duration,
  staleIfError: is.duration,
  timeout: is.timeout,
  shouldCache: is.func<(result: unknown) => boolean>(),
  cacheControl: is.matching('the value of a header', FIELD_VALUE),
  model: is.func<new (data: unknown) => object>(),
};

/** The arguments of a method's `@cache`, checked and parsed. */
export interface CacheSettings extends OptionsOf<typeof RULES> {
  /** In seconds. */
  ttl: number;
  tags: Tag[];
  vary: string[];
  /** Includes the component's `ignore`. */
  ignore: (string | object)[];
  /** The decorator's share of hits to verify, or else the component's. */
  verify: number;
  policy: Policy;
  /** Part of each key, so that entries made under other settings are misses. */
  fingerprint: string;
}

/** What the component adds to each `@cache`. */
export interface Defaults {
  internals: CacheInternals;
  ignore: readonly (string | object)[];
  hasTenants: boolean;
  track: boolean;
  verify: number;
  /** A custom strategy is handed the options that are not known here. */
  allowsCustomOptions: boolean;
}

export function readCacheSettings(
  {ttl, options: given}: CacheMetadata,
  defaults: Defaults,
): CacheSettings {
  is.duration(ttl, 'ttl');
  const ours = defaults.allowsCustomOptions
    ? Object.fromEntries(Object.keys(RULES).map(key => [key, given?.[key]]))
    : given;
  const options = is.shape(RULES)(ours ?? {}, '');
  const {edge, scope, key, tags = [], vary = []} = options;
  if (edge && !edge.reauthorizeAfter && scope && scope !== 'shared') {
    throw invalidOption('edge', `cannot go with scope '${scope}'`);
  }
  if (scope === 'tenant' && !defaults.hasTenants) {
    throw invalidOption(
      'scope',
      `'tenant' needs the component's "tenant" option`,
    );
  }
  if (key instanceof Template && key.needsResponse) {
    throw invalidOption('key', 'cannot read the response');
  }
  if (options.track && !defaults.track) {
    throw invalidOption('track', 'needs track: true on the component too');
  }
  const track = options.track ?? defaults.track;
  const {staleWhileRevalidate, staleIfError, timeout} = given ?? {};
  const timing = {ttl, staleWhileRevalidate, staleIfError, timeout};
  const policy = defaults.internals.policy({...timing, track: options.track});
  const ignore = [...defaults.ignore, ...(options.ignore ?? [])];
  const lifetime = [ttl, policy.staleWhileRevalidate, policy.staleIfError];
  const settings = [lifetime, tags, key, scope, !edge, vary, ignore];
  const text = JSON.stringify([...settings, options.shouldCache], asWritten);
  const fingerprint = shortDigestOf((track ? 'track' : '') + text);
  const verify = options.verify ?? defaults.verify;
  return {...options, ttl, tags, vary, ignore, verify, policy, fingerprint};
}

function asWritten(_name: string, value: unknown): unknown {
  if (value instanceof Template) return value.text;
  if (value instanceof AsyncLocalStorage) return 'storage';
  return typeof value === 'function' ? String(value) : value;
}
