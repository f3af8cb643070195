import {BindingKey, Component, MetadataAccessor} from '@loopback/core';
import {componentKeys} from '@loopwire/core/loopback';
import type {CacheService} from './service';
import type {
  CacheCheckFn,
  CacheMetadata,
  CacheSetFn,
  CacheStrategy,
} from './types';

const keys = componentKeys<CacheService, CacheMetadata>('Cache');

export namespace CacheBindings {
  /** Configure it with `CacheComponentOptions`. */
  export const COMPONENT: BindingKey<Component> = keys.COMPONENT;
  export const SERVICE: BindingKey<CacheService> = keys.SERVICE;
  /** The current route's `@cache`; undefined on an undecorated route. */
  export const METADATA: BindingKey<CacheMetadata | undefined> = keys.METADATA;
  /** Resolved for each request; undefined means "do not cache". */
  export const CACHE_STRATEGY: BindingKey<CacheStrategy | undefined> =
    keys.key('strategy');
  export const CACHE_CHECK_ACTION: BindingKey<CacheCheckFn> =
    keys.key('actions.check');
  export const CACHE_SET_ACTION: BindingKey<CacheSetFn> =
    keys.key('actions.set');
}

export const CACHE_METADATA_KEY = MetadataAccessor.create<
  CacheMetadata,
  MethodDecorator
>('loopwire:cache');
