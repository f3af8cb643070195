/* eslint-disable @typescript-eslint/no-explicit-any */
import type {Context, ValueOrPromise} from '@loopback/core';
import type {Duration} from '@loopwire/core';
import type {EventEmitter} from 'node:events';
import type {EventLogOptions, EventLogSource} from './log/types';
import type {
  Message,
  PublishOptions,
  PubSubServiceOptions,
  SubscribeOptions,
} from './service';

/** The configuration of `PubSubBindings.COMPONENT`. */
export interface PubSubComponentOptions extends Omit<
  PubSubServiceOptions,
  'log' | 'authorize'
> {
  /** A repository of `EventLog`, which makes `since` work on any engine. */
  log?: EventLogSource | EventLogOptions;
  /**
   * Allows an action by returning `true`. Through a decorator or an action,
   * `context` is the LoopBack context of the call. Through the service it is the
   * call's `context` option, or else the application.
   */
  authorize?(
    action: 'publish' | 'subscribe',
    topic: string,
    context: Context,
  ): boolean | Promise<boolean>;
  /** Event streams that may be open at once. Default 10,000. */
  maxEventStreams?: number;
  /** Serves an AsyncAPI 3 document. Off by default. */
  asyncApi?:
    | boolean
    | {
        /** Default `/asyncapi.json`. */
        path?: string;
        /** Default: the title, version and description of the OpenAPI document. */
        info?: {
          title?: string;
          version?: string;
          description?: string;
          termsOfService?: string;
          contact?: {name?: string; url?: string; email?: string};
          license?: {name: string; url?: string};
        };
      };
}

/** The options of `@publish`. */
export interface PublishDecoratorOptions extends Omit<
  PublishOptions,
  'context'
> {
  /**
   * Holds the response until the broker has accepted the message, and fails it
   * otherwise. By default a failure is only the service's `failure` event.
   */
  required?: boolean;
  /** For a strategy of your own. The default strategy refuses other options. */
  [option: string]: any;
}

/** The options of `@subscribe`. */
export type SubscribeDecoratorOptions = Omit<
  SubscribeOptions,
  'context' | 'defer' | 'signal'
>;

/** The options of `@eventStream`. */
export interface EventStreamOptions {
  /** The time between comments that keep a stream open. Default 15 s. */
  heartbeat?: Duration;
  /** How long a browser waits before it reconnects. Default: its own choice. */
  reconnectAfter?: Duration;
  /** The name of the events. Default: none, so that `onmessage` gets them. */
  event?: string | ((message: Message<any>) => string | undefined);
  /** Gives what is sent, as JSON; `undefined` skips it. Default: the payload. */
  data?(message: Message<any>): unknown;
  /** Whether `Last-Event-ID` replays what was missed. Default true. */
  resume?: boolean;
  /** Messages that may wait for a client before it is dropped. Default: the service's. */
  maxBuffer?: number;
  /** How long a client may accept nothing before it is dropped. Default 10 s. */
  timeout?: Duration;
}

/** The arguments of `@publish`. */
export interface PubSubMetadata {
  /** The template for the topic. */
  triggerName: string;
  /** The payload or its template. Without one, the response body is sent. */
  payload?: any;
  /** The decorator's options. */
  options?: PublishDecoratorOptions;
}

/** The value of `PubSubBindings.CONFIG`. */
export interface PubSubConfig {
  /** Hears what is published, and what it emits reaches subscribers. */
  eventEmitter?: EventEmitter;
  /** A connected MQTT.js client. It is borrowed, and never closed. */
  client?: any;
  /** The broker's host. Without it or a `client`, messages stay in process. */
  host?: string;
  /** Default: the protocol's own. */
  port?: number | string;
  /** The scheme of the broker's URL. Default `mqtt`. */
  protocol?: string;
  /** The account at the broker. */
  username?: string;
  /** The account's password. */
  password?: string;
  /** The application's own settings, which the component ignores. */
  [setting: string]: any;
}

/** What the actions and the decorators call: a `PubSubEngine` with `setConfig`. */
export interface PubSubStrategy {
  /** Sends a payload on a topic. */
  publish(triggerName: string, payload: any, options?: object): Promise<void>;
  /** Calls `onMessage` with each payload, and resolves to an id. */
  subscribe(
    triggerName: string,
    onMessage: Function,
    options?: object,
  ): Promise<number>;
  /** Ends one subscription by its id, or all with this topic. */
  unsubscribe(idOrTriggerName: number | string): Promise<void> | void;
  /** Subscribes, and iterates over the payloads. */
  asyncIterator(
    triggers: string | string[],
    options?: object,
  ): ValueOrPromise<AsyncIterator<any>>;
  /** Is called by `PUBSUB_CONFIG_ACTION`, and returns the settings. */
  setConfig(config?: object): ValueOrPromise<PubSubConfig | undefined>;
}

/** The action `PUBSUB_PUBLISH`, with the arguments of the service's `publish`. */
export type PubSubPublishFn = (
  topic: string,
  payload: any,
  options?: object,
) => Promise<void>;

/** The action `PUBSUB_SUBSCRIBE`, which resolves to the subscription's id. */
export type PubSubSubscribeFn = (
  filter: string,
  onMessage: ((payload: any, message: Message<any>) => unknown) | Function,
  options?: object,
) => Promise<number>;

/** The action `PUBSUB_UNSUBSCRIBE`. */
export type PubSubUnsubscribeFn = (
  idOrFilter: number | string,
) => Promise<void>;

/** The action `PUBSUB_ASYNC_ITERATOR`, which resolves once it has subscribed. */
export type PubSubIterableFn = <T = any>(
  filters: string | string[],
  options?: object,
) => Promise<AsyncIterableIterator<T>>;

/** The action `PUBSUB_CONFIG_ACTION`. */
export type PubSubConfigFn = (
  config?: object,
) => Promise<PubSubConfig | undefined>;
