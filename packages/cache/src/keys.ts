import {BindingKey, Component, MetadataAccessor} from '@loopback/core';
import {componentKeys} from '@loopwire/core/loopback';
import type {CacheService} from './service';
import type {
  CacheCheckFn,
  CacheMetadata,
  CacheSetFn,
  CacheStrategy,
  CacheTracker,
} from './types';

export const keys = componentKeys<CacheService, CacheMetadata>('Cache');

/** The binding keys of `CacheComponent`. */
export namespace CacheBindings {
  /** Configure it with `CacheComponentOptions`. */
  export const COMPONENT: BindingKey<Component> = keys.COMPONENT;
  /** The application's `CacheService`. */
  export const SERVICE: BindingKey<CacheService> = keys.SERVICE;
  /** Makes and removes what `track.external` needs in the database. */
  export const TRACKER: BindingKey<CacheTracker> = keys.key('tracker');
  /** The current route's `@cache`; undefined on an undecorated route. */
  export const METADATA: BindingKey<CacheMetadata | undefined> = keys.METADATA;
  /** Resolved for each request; undefined means "do not cache". */
  export const CACHE_STRATEGY: BindingKey<CacheStrategy | undefined> =
    keys.key('strategy');
  /** For a custom sequence: looks up the response to a request. */
  export const CACHE_CHECK_ACTION: BindingKey<CacheCheckFn> =
    keys.key('actions.check');
  /** For a custom sequence: stores the result of a request. */
  export const CACHE_SET_ACTION: BindingKey<CacheSetFn> =
    keys.key('actions.set');
}

/** The key under which `@cache` records its arguments on a method. */
export const CACHE_METADATA_KEY = MetadataAccessor.create<
  CacheMetadata,
  MethodDecorator
>('loopwire:cache');
