import type {BindingKey, Component} from '@loopback/core';
import {componentKeys} from '@loopwire/core/loopback';
import type {ModelsService} from './service/models.service';

export const keys = componentKeys<ModelsService>('Models');

/** The binding keys of `ModelsComponent`. */
export namespace ModelsBindings {
  /** Configure it with `ModelsComponentOptions`. */
  export const COMPONENT: BindingKey<Component> = keys.COMPONENT;
  /** The application's `ModelsService`. */
  export const SERVICE: BindingKey<ModelsService> = keys.SERVICE;
}
