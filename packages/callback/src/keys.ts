import {BindingKey, Component, MetadataAccessor} from '@loopback/core';
import {componentKeys} from '@loopwire/core/loopback';
import type {CallbackService} from './service/callback.service';
import type {
  CallbackCheckFn,
  CallbackMetadata,
  CallbackResolveFn,
  CallbackStrategy,
} from './types';

const keys = componentKeys<CallbackService, CallbackMetadata>('Callback');

export namespace CallbackBindings {
  export const COMPONENT: BindingKey<Component> = keys.COMPONENT;
  export const SERVICE: BindingKey<CallbackService> = keys.SERVICE;
  /** The first `@callback` of the route that is being served. */
  export const METADATA: BindingKey<CallbackMetadata | undefined> =
    keys.METADATA;
  export const CALLBACK_STRATEGY = keys.key<CallbackStrategy | undefined>(
    'strategy',
  );
  export const CALLBACK_CHECK = keys.key<CallbackCheckFn>('check');
  export const CALLBACK_RESOLVE = keys.key<CallbackResolveFn>('resolve');
}

/** Holds the first `@callback` of each method. */
export const CALLBACK_METADATA_KEY = MetadataAccessor.create<
  CallbackMetadata,
  MethodDecorator
>('loopwire:callback');
