import type {BindingAddress, Context} from '@loopback/core';
import type {Request} from '@loopback/rest';
import type {Duration} from '@loopwire/core';
import type {AsyncLocalStorage} from 'node:async_hooks';
import type {CacheServiceOptions} from './service';

/** What `app.configure(CacheBindings.COMPONENT).to(…)` takes. */
export interface CacheComponentOptions extends CacheServiceOptions {
  /**
   * Makes each entry depend on the queries that its run made, so that a write
   * through any repository invalidates the entries that it may have changed. The
   * database's catalog tells of cascades, triggers, views and raw SQL.
   */
  track?: boolean | TrackOptions;
  /**
   * Gives the id of a request's tenant, for `scope: 'tenant'` and `tenantTag`. It
   * is called after the guards. If it gives no id or throws, there is no tenant.
   */
  tenant?: (context: Context) => unknown;
  /** Inputs that never count in a key, for any method. See `CacheOptions.ignore`. */
  ignore?:
    | BindingAddress
    | AsyncLocalStorage<Untyped>
    | readonly (BindingAddress | AsyncLocalStorage<Untyped>)[];
  /**
   * The share of hits, from 0 to 1, on which the method runs all the same. The caller
   * gets the fresh result. If that differs from the entry, and no invalidation
   * explains it, the entry is removed and the service emits `mismatch`. Default: 0.
   */
  verify?: number;
}

/** The component's `track` option, in its long form. */
export interface TrackOptions {
  /**
   * Also follows what other programs write, on PostgreSQL, MariaDB and MySQL. `true`
   * means the tables of the application's models. A list has tables' names or model
   * classes, and in it `'*'` stands for the models' tables. See {@link CacheTracker}.
   */
  external?: boolean | readonly (string | {definition?: object})[];
  /** How long entries are served while the change log cannot be read. Default: 5 s. */
  maxLag?: Duration;
}

/**
 * Manages the change log and the triggers of `track.external`. It touches nothing else.
 *
 * @example
 * ```ts
 * app.configure(CacheBindings.COMPONENT).to({track: {external: true}});
 * await (await app.get(CacheBindings.TRACKER)).migrateSchema();
 * ```
 */
export interface CacheTracker {
  /** Makes what is missing. `app.migrateSchema()` calls it too. */
  migrateSchema(): Promise<void>;
  /** Gives the same statements as a script, for another migration tool. The tables must exist. */
  schemaSql(): Promise<string>;
  /** Removes the log and all of its triggers, also those that another application uses. */
  dropSchema(): Promise<void>;
}

/** A method's argument or result, whose type a decorator cannot see. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Untyped = any;

/**
 * A template, or a function of the method's arguments. On a route, the function
 * gets no injected argument, as with {@link CacheOptions.key}.
 */
export type CacheTag =
  string | ((...args: Untyped[]) => string | readonly string[]);

/** The options of `@cache`. */
export interface CacheOptions {
  /** Tags by which `@cache.invalidate` and `invalidate()` can remove the entry. */
  tags?: CacheTag | readonly CacheTag[];
  /** With `false`, the entry is kept for its ttl whatever is written. */
  track?: boolean;
  /** The share of hits to check against a fresh run, in place of the component's. */
  verify?: number;
  /** Request headers that count even if the method does not read them. Routes only. */
  vary?: string | readonly string[];
  /**
   * Inputs that do not count even if the method reads them: binding keys, header
   * names, an `AsyncLocalStorage`, or a name that a `skip` or a warning gives.
   */
  ignore?:
    | BindingAddress
    | AsyncLocalStorage<Untyped>
    | readonly (BindingAddress | AsyncLocalStorage<Untyped>)[];
  /**
   * Stands for the arguments, path and query in the key: a function of the
   * arguments or, on a route, a template. Other inputs still count.
   *
   * On a route, the function gets no injected argument, and the others move up:
   * for `list(@inject(USER) me, page)`, write `page => page`. On any other method,
   * it gets the arguments that the method is called with. A function that expects
   * others gives a `skip`, and the method runs uncached.
   */
  key?: string | ((...args: Untyped[]) => unknown);
  /**
   * `'user'`, a route's default, keeps one entry for each caller. `'shared'`
   * leaves the principal and credentials out, even if the method reads them.
   * `'tenant'` is `'shared'` within one tenant, and needs the component's `tenant`.
   */
  scope?: 'user' | 'shared' | 'tenant';
  /**
   * Answers hits ahead of all middleware: `true` on a public route, and on a
   * signed-in one for `reauthorizeAfter` once the guards have let a caller in.
   */
  edge?: boolean | {reauthorizeAfter: Duration};
  /** How long an expired entry is served while it is refreshed. */
  staleWhileRevalidate?: Duration;
  /** How long an expired entry stands in for a 5xx or a time-out. */
  staleIfError?: Duration;
  /** The limit for one run of the method. */
  timeout?: Duration;
  /** Given the method's result; false leaves it out of the cache. */
  shouldCache?: (result: Untyped) => boolean;
  /** The `Cache-Control` header, unless the method sets one. Routes only. */
  cacheControl?: string;
  /** Revives the result, or each element of it, from its JSON form. */
  model?: new (data: Untyped) => object;
  /** Any other option is for a custom strategy, and refused without one. */
  [custom: string]: Untyped;
}

/** The arguments of `@cache`, as `CacheBindings.METADATA` gives them. */
export interface CacheMetadata {
  /** In seconds; 0 means until invalidated. */
  ttl: number;
  /** The options as they were written, or `{}`. */
  options: CacheOptions;
}

/** A hit, as a strategy gives it. */
export interface Cache {
  /** The entry's key. */
  id: string;
  /** The result to send. */
  data: Untyped;
  /** The entry's lifetime, in seconds. */
  ttl: number;
}

/** Gives the hit for a request, or `undefined` on a miss. */
export type CacheCheckFn = (request: Request) => Promise<Cache | undefined>;

/** Stores a request's result. It never rejects, so a sequence need not await it. */
export type CacheSetFn = (request: Request, result: Untyped) => Promise<void>;

/** Takes the place of the cache service for routes, and owns their keys. */
export interface CacheStrategy {
  /** Gives the hit for a request, or nothing on a miss. */
  check(request: Request): Promise<Cache | undefined | null>;
  /** Stores the result of a request that missed. */
  set(request: Request, result: Untyped): Promise<void>;
}

/** A strategy that takes a path; `pathStrategy` adapts it. */
export interface PathCacheStrategy {
  /** Gives the hit for a path, or nothing on a miss. */
  check(path: string): Promise<Cache | undefined | null>;
  /** Stores the result for a path that missed. */
  set(path: string, result: Untyped): Promise<void>;
}
