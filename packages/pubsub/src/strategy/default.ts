import {Context} from '@loopback/core';
import {PubSubBindings} from '../keys';
import {PubSubStrategyProvider} from './pubsub-strategy.provider';

/** A user's strategy has its own rules for topics, options and `CONFIG`. */
export function usesDefaultStrategy(context: Context): boolean {
  const binding = context.getBinding(PubSubBindings.PUBSUB_STRATEGY);
  return binding.providerConstructor === PubSubStrategyProvider;
}
