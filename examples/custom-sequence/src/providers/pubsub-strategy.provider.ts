import {Provider} from '@loopback/core';
import {repository} from '@loopback/repository';
import {PubSubStrategy} from '@loopwire/pubsub';
import {PubSubRepository} from '../repositories';

export class PubSubStrategyProvider implements Provider<PubSubStrategy> {
  constructor(
    @repository(PubSubRepository) private readonly engine: PubSubRepository,
  ) {}

  value(): PubSubStrategy {
    const {engine} = this;
    return {
      setConfig: () => engine.config,
      publish: engine.publish.bind(engine),
      subscribe: engine.subscribe.bind(engine),
      unsubscribe: engine.unsubscribe.bind(engine),
      asyncIterator: engine.asyncIterator.bind(engine),
    };
  }
}
