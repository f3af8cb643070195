import {componentKeys} from '@loopwire/core/loopback';
import {Message, PubSubService} from './service';
import {
  PubSubConfig,
  PubSubConfigFn,
  PubSubIterableFn,
  PubSubMetadata,
  PubSubPublishFn,
  PubSubStrategy,
  PubSubSubscribeFn,
  PubSubUnsubscribeFn,
} from './types';

export const keys = componentKeys<PubSubService, PubSubMetadata>('PubSub');

/** The binding keys of `PubSubComponent`. */
export namespace PubSubBindings {
  /** Configure this key with `PubSubComponentOptions`. */
  export const COMPONENT = keys.COMPONENT;
  /** The application's `PubSubService`. */
  export const SERVICE = keys.SERVICE;
  /** The first `@publish` of the route being served, else `undefined`. */
  export const METADATA = keys.METADATA;
  /** The message being handled, in the context of a `@subscribe` method. */
  export const MESSAGE = keys.key<Message>('message');
  /** The strategy that the actions and decorators call. Bind it to replace it. */
  export const PUBSUB_STRATEGY = keys.key<PubSubStrategy | undefined>(
    'strategy',
  );

  /** The action that publishes through the strategy. */
  export const PUBSUB_PUBLISH = keys.key<PubSubPublishFn>('publish');
  /** The same key as `PUBSUB_PUBLISH`. */
  export const publish = PUBSUB_PUBLISH;
  /** The action that subscribes through the strategy. */
  export const PUBSUB_SUBSCRIBE = keys.key<PubSubSubscribeFn>('subscribe');
  /** The action that ends a subscription. */
  export const PUBSUB_UNSUBSCRIBE =
    keys.key<PubSubUnsubscribeFn>('unsubscribe');
  /** The action that subscribes, and resolves to an iterator of payloads. */
  export const PUBSUB_ASYNC_ITERATOR =
    keys.key<PubSubIterableFn>('asyncIterator');
  /** The action that calls the strategy's `setConfig`. */
  export const PUBSUB_CONFIG_ACTION = keys.key<PubSubConfigFn>('setConfig');

  /** Connection settings in the form of `loopback-pubsub-component`. */
  export const CONFIG = keys.key<PubSubConfig>('config');
  /** An alias of `CONFIG`, unless it is bound to settings of its own. */
  export const PUBSUB_CONFIG = keys.key<PubSubConfig>('options');
}
