import {Binding, extensionFor, ValueOrPromise} from '@loopback/core';
import {Template} from '../expressions/template';
import {ComponentKeys} from './keys';

/** The extension point that fills pubsub's AsyncAPI document, and names its spans. */
export const SENT_EVENTS = 'loopwire.pubsub.sentEvents';

/** One kind of message that the application publishes. */
export interface SentEvent {
  name: string;
  description?: string;
  /** A template, or text with a `{name}` for each level that varies. */
  topic: Template | string;
  /** The names of its headers. Values are left out, as one may be a credential. */
  headers?: string[];
  contentType?: string;
  /** A JSON schema, in which `{'x-ts-type': Model}` stands for a model. */
  schema?: object;
  /** The payload as `@publish` takes it, from which a missing schema is derived. */
  payload?: unknown;
  /** Expressions are typed by this method, or else by the OpenAPI `operation`. */
  method?: {target: Function; method: string};
  operation?: object;
}

export type SentEvents = () => ValueOrPromise<SentEvent[]>;

/** Offers a component's events to pubsub. Without pubsub, nothing calls `list`. */
export function sentEventsBinding(
  keys: ComponentKeys<unknown, unknown>,
  list: SentEvents,
): Binding {
  return Binding.bind(keys.key<SentEvents>('sentEvents'))
    .to(list)
    .apply(extensionFor(SENT_EVENTS));
}
