import type {BindingKey, Component} from '@loopback/core';
import {componentKeys} from '@loopwire/core/loopback';
import type {CachedFetch} from '../fetch/types';

const keys = componentKeys('CachedFetch');

export namespace CachedFetchBindings {
  /** Configure it with the options of `createCachedFetch`. */
  export const COMPONENT: BindingKey<Component> = keys.COMPONENT;
  export const FETCH: BindingKey<CachedFetch> = keys.key('fetch');
}
