import {componentKeys} from '@loopwire/core/loopback';
import type {BindingKey, Component} from '@loopback/core';
import type {ModelsService} from './service/models.service';

export const keys = componentKeys<ModelsService>('Models');

export namespace ModelsBindings {
  /** Configure it with `ModelsComponentOptions`. */
  export const COMPONENT: BindingKey<Component> = keys.COMPONENT;
  export const SERVICE: BindingKey<ModelsService> = keys.SERVICE;
}
