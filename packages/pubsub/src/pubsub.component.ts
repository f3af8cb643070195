import {
  Application,
  Binding,
  BindingKey,
  BindingScope,
  Component,
  CoreBindings,
  createBindingFromClass,
  inject,
} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {installComponent, observeLifeCycle} from '@loopwire/core/loopback';
import {Address} from './asyncapi/address';
import {serveAsyncApi} from './asyncapi/route';
import {ComponentInternals} from './decorators/invocation';
import {sentEventsOf} from './decorators/publication';
import {getPubSubMetadata} from './decorators/publish.decorator';
import {PUBLISH_RUNNER, PublishRunner} from './decorators/publish.interceptor';
import {SUBSCRIBE_RUNNER, SubscribeRunner} from './decorators/subscribe-runner';
import {EVENT_STREAMS, EventStreams} from './event-stream/event-streams';
import {EventStreamSpecEnhancer} from './event-stream/openapi.enhancer';
import {keys, PubSubBindings} from './keys';
import {readSettings, resolveRepository, serviceOptionsOf} from './options';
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
        bindRunner(app, PUBLISH_RUNNER, PublishRunner),
        bindRunner(app, SUBSCRIBE_RUNNER, SubscribeRunner),
        bindRunner(app, EVENT_STREAMS, EventStreams),
      ],
      validate: () => validateApplication(app),
    });
    observeLifeCycle(app, 'consumers', 'subscribers', {
      start: () => startSubscribers(app),
      async stop() {
        // Subscribers stop first, because a `@subscribe` method may have a `@publish`.
        await (await app.get(SUBSCRIBE_RUNNER)).stop();
        await (await app.get(PUBLISH_RUNNER)).stop();
      },
    });
  }
}

function bindRunner<T>(
  app: Application,
  key: BindingKey<T>,
  runner: new (internals: ComponentInternals, maxEventStreams?: number) => T,
): Binding {
  return Binding.bind(key)
    .toDynamicValue(async () => {
      const service = await app.get(keys.SERVICE);
      const {report} = service.internals;
      const {drainTimeout, maxEventStreams} = readSettings(
        await app.getConfig(keys.COMPONENT),
      );
      return new runner({app, service, report, drainTimeout}, maxEventStreams);
    })
    .inScope(BindingScope.SINGLETON);
}

/** Checks the decorators and options before anything connects. */
async function validateApplication(app: Application): Promise<void> {
  (await app.get(PUBLISH_RUNNER)).validate();
  (await app.get(SUBSCRIBE_RUNNER)).validate();
  (await app.get(EVENT_STREAMS)).validate();
  const {log, asyncApi} = readSettings(await app.getConfig(keys.COMPONENT));
  if (asyncApi) await serveAsyncApi(app, asyncApi);
  if (!log) return;
  await resolveRepository(app, log.repository);
  if (!(await app.get(PubSubBindings.SERVICE)).capabilities().headers) {
    throw new LoopwireError(
      ErrorCodes.UNSUPPORTED,
      'PubSubComponent: option "log" needs engines whose messages carry an id; use MQTT 5, not 3.1.1',
    );
  }
}

async function startSubscribers(app: Application): Promise<void> {
  const {templates} = await app.get(keys.SERVICE);
  const runner = await app.get(SUBSCRIBE_RUNNER);
  // The templates name the tracing spans. They are collected this late because
  // other components find out what they send as they start.
  for (const {topic} of await sentEventsOf(app)) {
    templates.add(new Address(topic).text);
  }
  for (const {filter} of runner.find()) templates.add(filter);
  await runner.start();
}
