import type {BindingKey, Component} from '@loopback/core';
import {componentKeys} from '@loopwire/core/loopback';
import type {CachedFetch} from '../types';

const keys = componentKeys('CachedFetch');

/** The binding keys of `CachedFetchComponent`. */
export namespace CachedFetchBindings {
  /** The component. Configure it with the options of `createCachedFetch`. */
  export const COMPONENT: BindingKey<Component> = keys.COMPONENT;
  /** The cached `fetch`, to inject. */
  export const FETCH: BindingKey<CachedFetch> = keys.key('fetch');
}
