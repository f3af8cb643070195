import {BootMixin} from '@loopback/boot';
import {ApplicationConfig} from '@loopback/core';
import {RepositoryMixin} from '@loopback/repository';
import {RestApplication} from '@loopback/rest';
import {CacheBindings, CacheComponent} from '@loopwire/cache';
import {CallbackBindings, CallbackComponent} from '@loopwire/callback';
import {PubSubBindings, PubSubComponent} from '@loopwire/pubsub';
import {EventEmitter} from 'node:events';
import {CacheStrategyProvider} from './providers/cache-strategy.provider';
import {CallbackStrategyProvider} from './providers/callback-strategy.provider';
import {PubSubStrategyProvider} from './providers/pubsub-strategy.provider';
import {CustomSequence} from './sequence';

export class CustomSequenceApplication extends BootMixin(
  RepositoryMixin(RestApplication),
) {
  constructor(options: ApplicationConfig & {redisUrl?: string} = {}) {
    super(options);
    this.sequence(CustomSequence);

    this.component(CacheComponent);
    this.bind(CacheBindings.CACHE_STRATEGY).toProvider(CacheStrategyProvider);
    this.bind('settings.redisUrl').to(options.redisUrl);

    this.component(CallbackComponent);
    this.bind(CallbackBindings.CALLBACK_STRATEGY).toProvider(
      CallbackStrategyProvider,
    );

    this.component(PubSubComponent);
    this.bind(PubSubBindings.CONFIG).to({eventEmitter: new EventEmitter()});
    this.bind(PubSubBindings.PUBSUB_STRATEGY).toProvider(
      PubSubStrategyProvider,
    );

    this.projectRoot = __dirname;
  }
}
