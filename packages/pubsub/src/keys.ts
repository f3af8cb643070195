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

export namespace PubSubBindings {
  /** Configure this key with `PubSubComponentOptions`. */
  export const COMPONENT = keys.COMPONENT;
  export const SERVICE = keys.SERVICE;
  /** The first `@publish` of the route being served, else `undefined`. */
  export const METADATA = keys.METADATA;
  /** The message being handled, in the context of a `@subscribe` method. */
  export const MESSAGE = keys.key<Message>('message');
  /** What the actions and the decorators call. */
  export const PUBSUB_STRATEGY = keys.key<PubSubStrategy | undefined>(
    'strategy',
  );

  export const PUBSUB_PUBLISH = keys.key<PubSubPublishFn>('publish');
  /** The same key as `PUBSUB_PUBLISH`. */
  export const publish = PUBSUB_PUBLISH;
  export const PUBSUB_SUBSCRIBE = keys.key<PubSubSubscribeFn>('subscribe');
  export const PUBSUB_UNSUBSCRIBE =
    keys.key<PubSubUnsubscribeFn>('unsubscribe');
  export const PUBSUB_ASYNC_ITERATOR =
    keys.key<PubSubIterableFn>('asyncIterator');
  export const PUBSUB_CONFIG_ACTION = keys.key<PubSubConfigFn>('setConfig');

  /** Connection settings in the form of `loopback-pubsub-component`. */
  export const CONFIG = keys.key<PubSubConfig>('config');
  /** Gives `CONFIG`, unless it is bound to settings of its own. */
  export const PUBSUB_CONFIG = keys.key<PubSubConfig>('options');
}
