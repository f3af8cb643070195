import {BindingKey, Component} from '@loopback/core';

export type ComponentName =
  'Cache' | 'CachedFetch' | 'PubSub' | 'Callback' | 'Models';

/** The keys that every component has, and a function that makes its other keys. */
export interface ComponentKeys<S, M> {
  readonly name: ComponentName;
  readonly COMPONENT: BindingKey<Component>;
  readonly SERVICE: BindingKey<S>;
  readonly METADATA: BindingKey<M | undefined>;
  /** Gives `loopwire.<component>.<name>`. */
  key<T>(name: string): BindingKey<T>;
}

/**
 * Keys follow from a component's name alone, so one component finds another
 * without importing it: `componentKeys('PubSub').key('publish')`.
 */
export function componentKeys<S = unknown, M = unknown>(
  name: ComponentName,
): ComponentKeys<S, M> {
  const key = <T>(suffix: string): BindingKey<T> =>
    BindingKey.create<T>(`loopwire.${name.toLowerCase()}.${suffix}`);
  return {
    name,
    COMPONENT: BindingKey.create(`components.${name}Component`),
    SERVICE: key('service'),
    METADATA: key('metadata'),
    key,
  };
}
