import {BindingKey, Component, MetadataAccessor} from '@loopback/core';
import type {Exchange} from '@loopwire/core';
import {componentKeys} from '@loopwire/core/loopback';
import type {CallbackService} from './service/callback.service';
import type {CallbackServiceOptions} from './service/types';
import type {
  CallbackCheckFn,
  CallbackMetadata,
  CallbackResolveFn,
  CallbackStrategy,
} from './types';

export const keys = componentKeys<CallbackService, CallbackMetadata>(
  'Callback',
);

/** The binding keys of `CallbackComponent`. */
export namespace CallbackBindings {
  /** Configure it with `CallbackComponentOptions`. */
  export const COMPONENT: BindingKey<Component> = keys.COMPONENT;
  /** The application's `CallbackService`. */
  export const SERVICE: BindingKey<CallbackService> = keys.SERVICE;
  /** The first `@callback` of the route that is being served. */
  export const METADATA: BindingKey<CallbackMetadata | undefined> =
    keys.METADATA;
  /** Bind a provider here to decide callbacks' targets and payloads yourself. */
  export const CALLBACK_STRATEGY = keys.key<CallbackStrategy | undefined>(
    'strategy',
  );
  /** An action for a custom sequence, which then sends each route's first callback. */
  export const CALLBACK_CHECK = keys.key<CallbackCheckFn>('check');
  /** The action that gives such a sequence the callback's target and payload. */
  export const CALLBACK_RESOLVE = keys.key<CallbackResolveFn>('resolve');
}

/** Holds the first `@callback` of each method. */
export const CALLBACK_METADATA_KEY = MetadataAccessor.create<
  CallbackMetadata,
  MethodDecorator
>('loopwire:callback');

export interface FinishedCall {
  exchange: Exchange;
  result: unknown;
}

/** The finished call, for a strategy that is asked after it. */
export const CALL = keys.key<FinishedCall>('call');

export const PUBLISH =
  componentKeys('PubSub').key<CallbackServiceOptions['publish']>('publish');

/** Holds every `@callback` of each method, from the top down. */
export const ALL_CALLBACKS = MetadataAccessor.create<
  CallbackMetadata[],
  MethodDecorator
>('loopwire:callbacks');
