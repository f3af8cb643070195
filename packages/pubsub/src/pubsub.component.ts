import {
  Application,
  Binding,
  Component,
  CoreBindings,
  createBindingFromClass,
  inject,
} from '@loopback/core';
import {installComponent, observeLifeCycle} from '@loopwire/core/loopback';
import {getPubSubMetadata} from './decorators/publish.decorator';
import {EventStreamSpecEnhancer} from './event-stream/openapi.enhancer';
import {keys, PubSubBindings} from './keys';
import {
  drainRunners,
  runnerBindings,
  startSubscribers,
  validateApplication,
} from './life-cycle';
import {serviceOptionsOf} from './options';
import {PubSubService} from './service';
import {actionBindings} from './strategy/actions';
import {PubSubStrategyProvider} from './strategy/pubsub-strategy.provider';
import {PubSubComponentOptions} from './types';

/**
 * Adds `PubSubService`, its actions, `@publish`, `@subscribe` and `@eventStream`
 * to an application. Without a `url`, messages stay in the process.
 *
 * @example
 * ```ts
 * app.component(PubSubComponent);
 * app.configure(PubSubBindings.COMPONENT).to({url: 'mqtt://localhost'});
 * ```
 */
export class PubSubComponent implements Component {
  constructor(@inject(CoreBindings.APPLICATION_INSTANCE) app: Application) {
    const {CONFIG, PUBSUB_CONFIG, PUBSUB_STRATEGY} = PubSubBindings;
    installComponent(app, {
      keys,
      createService: (options: PubSubComponentOptions | undefined) =>
        new PubSubService(serviceOptionsOf(options, app)),
      metadataOf: getPubSubMetadata,
      defaults: [
        Binding.bind(CONFIG).to({}),
        Binding.bind(PUBSUB_CONFIG).toAlias(CONFIG),
        Binding.bind(PUBSUB_STRATEGY).toProvider(PubSubStrategyProvider),
        createBindingFromClass(EventStreamSpecEnhancer),
        ...actionBindings(),
        ...runnerBindings(app),
      ],
      validate: () => validateApplication(app),
    });
    observeLifeCycle(app, 'consumers', 'subscribers', {
      start: () => startSubscribers(app),
      stop: () => drainRunners(app),
    });
  }
}
