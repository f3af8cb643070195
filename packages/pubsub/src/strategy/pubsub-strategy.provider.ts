import {Context, inject, Provider} from '@loopback/core';
import {PubSubBindings} from '../keys';
import {
  MessageHandler,
  PublishOptions,
  PubSubService,
  SubscribeOptions,
} from '../service';
import {PubSubConfig, PubSubStrategy} from '../types';

/**
 * The default strategy. It calls the service, and gives `authorize` the context
 * that it was resolved in: the request's, the message's or the application's.
 */
export class PubSubStrategyProvider implements Provider<PubSubStrategy> {
  constructor(
    @inject(PubSubBindings.SERVICE) private readonly service: PubSubService,
    @inject.context() private readonly context: Context,
  ) {}

  /** Returns a strategy for the context in which it is resolved. */
  value(): PubSubStrategy {
    return new ServiceStrategy(this.service, this.context);
  }
}

/** Passes each call to the service, with a LoopBack context for `authorize`. */
export class ServiceStrategy implements PubSubStrategy {
  constructor(
    private readonly service: PubSubService,
    private readonly context: Context,
  ) {}

  async publish(
    topic: string,
    payload: unknown,
    options?: PublishOptions,
  ): Promise<void> {
    await this.service.publish(topic, payload, this.inContext(options));
  }

  subscribe(
    filter: string,
    onMessage: Function,
    options?: SubscribeOptions,
  ): Promise<number> {
    const handler = onMessage as MessageHandler;
    return this.service.subscribe(filter, handler, this.inContext(options));
  }

  async unsubscribe(idOrFilter: number | string): Promise<void> {
    await this.service.unsubscribe(idOrFilter);
  }

  asyncIterator<T>(
    filters: string | string[],
    options?: object,
  ): AsyncIterator<T> {
    return this.service.asyncIterator<T>(filters, this.inContext(options));
  }

  /** Only the result reflects `config`: the service keeps its connection. */
  async setConfig(config?: object): Promise<PubSubConfig> {
    return {...(await this.context.get(PubSubBindings.CONFIG)), ...config};
  }

  private inContext<O extends object>(options?: O): O & {context: unknown} {
    return {context: this.context, ...options!};
  }
}

/**
 * Whether `PUBSUB_STRATEGY` is still the default. If not, the application's
 * strategy has its own rules for topics, options and `CONFIG`.
 */
export function usesDefaultStrategy(context: Context): boolean {
  const binding = context.getBinding(PubSubBindings.PUBSUB_STRATEGY);
  return binding.providerConstructor === PubSubStrategyProvider;
}
