import {
  Application,
  Binding,
  Component,
  CoreBindings,
  createBindingFromClass,
  inject,
} from '@loopback/core';
import {is, readOptions} from '@loopwire/core/internal';
import {installComponent, sentEventsBinding} from '@loopwire/core/loopback';
import {getCallbackMetadata} from './callback.decorator';
import {CallbackSpecEnhancer} from './callback.spec-enhancer';
import {prepareCallbacks, topicEventsOf} from './discovery';
import {callbackError} from './errors';
import {CallbackBindings, keys, PUBLISH} from './keys';
import {PLANNER, Planner} from './plans/planner';
import {
  CallbackStrategyProvider,
  createCheckAction,
  createResolveAction,
  hasOwnStrategy,
} from './sequence/callback-strategy.provider';
import {CallbackService} from './service/callback.service';
import {SERVICE_RULES} from './service/options';
import {CallbackServiceOptions} from './service/types';
import {CallbackComponentOptions} from './types';

const {CALLBACK_STRATEGY, CALLBACK_CHECK, CALLBACK_RESOLVE} = CallbackBindings;
const RULES = {...SERVICE_RULES, deliverDeclared: is.flag};

/**
 * Delivers `@callback`s, and describes them in the OpenAPI document.
 *
 * @example
 * ```ts
 * app.component(CallbackComponent);
 * app.configure(CallbackBindings.COMPONENT).to({secret: process.env.WEBHOOK_SECRET});
 * ```
 */
export class CallbackComponent implements Component {
  /** Binds the service, the default strategy and the sequence actions. */
  constructor(@inject(CoreBindings.APPLICATION_INSTANCE) app: Application) {
    installComponent(app, {
      keys,
      metadataOf: getCallbackMetadata,
      createService(options: CallbackComponentOptions | undefined) {
        readOptions('CallbackComponent', options, RULES);
        const own = {publish: publishThrough(app), ...options};
        delete own.deliverDeclared;
        return new CallbackService(own);
      },
      validate: async () => prepareCallbacks(app, await deliversDeclared(app)),
      defaults: [
        Binding.bind(PLANNER).to(new Planner(() => hasOwnStrategy(app))),
        Binding.bind(CALLBACK_STRATEGY).toProvider(CallbackStrategyProvider),
        Binding.bind(CALLBACK_CHECK).toDynamicValue(createCheckAction),
        Binding.bind(CALLBACK_RESOLVE).toDynamicValue(createResolveAction),
        createBindingFromClass(CallbackSpecEnhancer),
        sentEventsBinding(keys, async () =>
          topicEventsOf(app, await deliversDeclared(app)),
        ),
      ],
    });
  }
}

async function deliversDeclared(app: Application): Promise<boolean> {
  const options = await app.getConfig(CallbackBindings.COMPONENT);
  const given = readOptions('CallbackComponent', options, RULES);
  return given.deliverDeclared ?? false;
}

function publishThrough(app: Application): CallbackServiceOptions['publish'] {
  return async (...args) => {
    const publish = await app.get(PUBLISH, {optional: true});
    if (publish) return publish(...args);
    throw callbackError(
      'NO_PUBLISHER',
      'A topic callback needs a publish action: add PubSubComponent from @loopwire/pubsub',
    );
  };
}
