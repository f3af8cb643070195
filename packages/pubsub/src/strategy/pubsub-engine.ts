/* eslint-disable @typescript-eslint/no-explicit-any */
import {PubSubAsyncIterator} from './pubsub-async-iterator';

/** Extend this to put a transport of your own behind a `PubSubStrategy`. */
export abstract class PubSubEngine {
  /** Sends a payload on a topic. */
  abstract publish(
    triggerName: string,
    payload: unknown,
    options?: object,
  ): Promise<void>;

  /** Calls `onMessage` with each payload, and resolves to an id. */
  abstract subscribe(
    triggerName: string,
    onMessage: Function,
    options?: object,
  ): Promise<number>;

  /** Ends one subscription by its id, or all with this topic. */
  abstract unsubscribe(idOrTriggerName: number | string): Promise<void> | void;

  /** Iterates over the payloads that `subscribe` delivers. */
  asyncIterator<T = any>(
    triggers: string | string[],
    options?: object,
  ): PubSubAsyncIterator<T> {
    return new PubSubAsyncIterator<T>(this, triggers, options);
  }
}
