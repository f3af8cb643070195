import {Binding, BindingKey, Context} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {wasPublished} from '../decorators/custom-sequence';
import {PubSubBindings} from '../keys';
import {PubSubStrategy} from '../types';
import {PubSubAsyncIterator} from './pubsub-async-iterator';

/**
 * Each action resolves the strategy when it is called: a sequence gets its
 * actions before the route is known, and a strategy may inject `METADATA`.
 */
export function actionBindings(): Binding[] {
  const {PUBSUB_STRATEGY} = PubSubBindings;
  return [
    action(
      PubSubBindings.PUBSUB_PUBLISH,
      context => async (topic, payload, options) => {
        if (wasPublished(context, topic, payload)) return;
        const strategy = await context.get(PUBSUB_STRATEGY);
        await strategy?.publish(topic, payload, options);
      },
    ),
    action(
      PubSubBindings.PUBSUB_SUBSCRIBE,
      context => async (filter, onMessage, options) =>
        (await requireStrategy(context)).subscribe(filter, onMessage, options),
    ),
    action(PubSubBindings.PUBSUB_UNSUBSCRIBE, context => async idOrFilter => {
      await (await context.get(PUBSUB_STRATEGY))?.unsubscribe(idOrFilter);
    }),
    action(
      PubSubBindings.PUBSUB_ASYNC_ITERATOR,
      context => (filters, options) => iterate(context, filters, options),
    ),
    action(
      PubSubBindings.PUBSUB_CONFIG_ACTION,
      context => async config =>
        (await context.get(PUBSUB_STRATEGY))?.setConfig(config),
    ),
  ];
}

export async function requireStrategy(
  context: Context,
): Promise<PubSubStrategy> {
  const strategy = await context.get(PubSubBindings.PUBSUB_STRATEGY);
  if (strategy) return strategy;
  throw new LoopwireError(
    ErrorCodes.UNSUPPORTED,
    'Cannot subscribe: the provider of PubSubBindings.PUBSUB_STRATEGY gave no strategy',
  );
}

function action<T>(key: BindingKey<T>, make: (context: Context) => T): Binding {
  return Binding.bind(key).toDynamicValue(({context}) => make(context));
}

async function iterate<T>(
  context: Context,
  filters: string | string[],
  options?: object,
): Promise<AsyncIterableIterator<T>> {
  const strategy = await requireStrategy(context);
  const iterator: AsyncIterator<T> & {ready?: Promise<unknown>} =
    await (strategy.asyncIterator?.(filters, options) ??
      new PubSubAsyncIterator<T>(strategy, filters, options));
  // Wait for the subscription, so that the caller misses no later message.
  await iterator.ready;
  return Symbol.asyncIterator in iterator
    ? (iterator as AsyncIterableIterator<T>)
    : Object.assign(iterator, {
        [Symbol.asyncIterator]: () => iterator as AsyncIterableIterator<T>,
      });
}
