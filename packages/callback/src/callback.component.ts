import {
  Application,
  asGlobalInterceptor,
  Binding,
  Component,
  ContextTags,
  CoreBindings,
  createBindingFromClass,
  inject,
} from '@loopback/core';
import {OperationObject, RestBindings, RestServer} from '@loopback/rest';
import {is, readOptions} from '@loopwire/core/internal';
import {
  findDecoratedMethods,
  findServers,
  installComponent,
  SentEvent,
  sentEventsBinding,
} from '@loopwire/core/loopback';
import {getCallbackMetadata} from './callback.decorator';
import {CallbackSpecEnhancer} from './callback.spec-enhancer';
import {callbackError} from './errors';
import {ALL_CALLBACKS, CallbackBindings, keys, PLANNER, PUBLISH} from './keys';
import {Plan} from './plans/plan';
import {operationsOf, Planner} from './plans/planner';
import {
  CallbackStrategyProvider,
  createCheckAction,
  createResolveAction,
} from './sequence/callback-strategy.provider';
import {declaredCallbackInterceptor} from './sequence/dispatcher';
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
    const planner = new Planner(app);
    installComponent(app, {
      keys,
      metadataOf: getCallbackMetadata,
      createService(options: CallbackComponentOptions | undefined) {
        readOptions('CallbackComponent', options, RULES);
        const own = {publish: publishThrough(app), ...options};
        delete own.deliverDeclared;
        return new CallbackService(own);
      },
      validate: () => prepareCallbacks(app, planner),
      defaults: [
        Binding.bind(PLANNER).to(planner),
        Binding.bind(CALLBACK_STRATEGY).toProvider(CallbackStrategyProvider),
        Binding.bind(CALLBACK_CHECK).toDynamicValue(createCheckAction),
        Binding.bind(CALLBACK_RESOLVE).toDynamicValue(createResolveAction),
        createBindingFromClass(CallbackSpecEnhancer),
        sentEventsBinding(keys, () => topicEventsOf(app, planner)),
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

/** Compiles every callback, so that a bad one stops the start. */
async function prepareCallbacks(
  app: Application,
  planner: Planner,
): Promise<void> {
  const servers = await findServers(app, RestServer);
  for (const context of [app, ...servers.values()]) {
    for (const {target, method} of findDecoratedMethods(
      context,
      ALL_CALLBACKS,
    )) {
      planner.ofMethod(target.prototype, method);
    }
  }
  if (!(await deliversDeclared(app))) return;
  await declaredPlansOf(app, planner);
  // Groups run in alphabetical order: this one follows `authorization`.
  app
    .bind('globalInterceptors.loopwire-declared-callbacks')
    .to(declaredCallbackInterceptor)
    .apply(asGlobalInterceptor('loopwire-callback'))
    .tag({[ContextTags.GLOBAL_INTERCEPTOR_SOURCE]: 'route'});
}

/** Compiles the callbacks that each operation's own spec declares. */
async function declaredPlansOf(
  app: Application,
  planner: Planner,
): Promise<(readonly [OperationObject, Plan[]])[]> {
  const servers = await findServers(app, RestServer);
  return [...servers.values()].flatMap(server =>
    operationsOf(server.getSync(RestBindings.HANDLER).describeApiPaths()).map(
      ({operation}) =>
        [operation, planner.ofOperation(operation, server)] as const,
    ),
  );
}

/** Lists the callbacks that go to a topic, for pubsub's AsyncAPI document. */
async function topicEventsOf(
  app: Application,
  planner: Planner,
): Promise<SentEvent[]> {
  const events = findDecoratedMethods(app, ALL_CALLBACKS).flatMap(method => {
    const plans = planner.ofMethod(method.target.prototype, method.method);
    return eventsOf(plans, {method});
  });
  if (!(await deliversDeclared(app))) return events;
  for (const [operation, plans] of await declaredPlansOf(app, planner)) {
    events.push(...eventsOf(plans, {operation}));
  }
  return events;
}

function eventsOf(
  plans: Plan[],
  source: Pick<SentEvent, 'method'> | {operation: OperationObject},
): SentEvent[] {
  return plans
    .filter(({target}) => target.transport === 'topic')
    .map(({label, name, target, headers, metadata: {options}}) => ({
      name: `${label}.${name}`,
      description: options?.description,
      topic: target.template,
      headers: headers.map(([header]) => header),
      schema: options?.schema,
      payload: options?.payload,
      ...source,
    }));
}
