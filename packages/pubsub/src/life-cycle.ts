// What the component does as the application starts and stops.
import {Application, Binding, BindingKey, BindingScope} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Address} from './asyncapi/address';
import {serveAsyncApi} from './asyncapi/route';
import {ComponentInternals} from './decorators/invocation';
import {sentEventsOf} from './decorators/publication';
import {PUBLISH_RUNNER, PublishRunner} from './decorators/publish.interceptor';
import {SUBSCRIBE_RUNNER, SubscribeRunner} from './decorators/subscribe-runner';
import {EVENT_STREAMS, EventStreams} from './event-stream/event-streams';
import {PubSubBindings} from './keys';
import {readSettings, resolveRepository, Settings} from './options';
import {PubSubComponentOptions} from './types';

/** Binds the runner of each of the three decorators. */
export function runnerBindings(app: Application): Binding[] {
  const runner = <T>(
    key: BindingKey<T>,
    create: (internals: ComponentInternals, settings: Settings) => T,
  ): Binding =>
    Binding.bind(key)
      .toDynamicValue(async () => {
        const service = await app.get(PubSubBindings.SERVICE);
        const settings = await settingsOf(app);
        const {drainTimeout} = settings;
        const {report} = service.internals;
        return create({app, service, drainTimeout, report}, settings);
      })
      .inScope(BindingScope.SINGLETON);
  return [
    runner(PUBLISH_RUNNER, internals => new PublishRunner(internals)),
    runner(SUBSCRIBE_RUNNER, internals => new SubscribeRunner(internals)),
    runner(
      EVENT_STREAMS,
      (internals, {maxEventStreams}) =>
        new EventStreams(internals, maxEventStreams),
    ),
  ];
}

/** Checks the decorators and options before anything connects. */
export async function validateApplication(app: Application): Promise<void> {
  (await app.get(PUBLISH_RUNNER)).validate();
  (await app.get(SUBSCRIBE_RUNNER)).validate();
  (await app.get(EVENT_STREAMS)).validate();
  const {log, asyncApi} = await settingsOf(app);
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

export async function startSubscribers(app: Application): Promise<void> {
  await registerTopicTemplates(app);
  await (await app.get(SUBSCRIBE_RUNNER)).start();
}

export async function drainRunners(app: Application): Promise<void> {
  // Subscribers stop first, because a `@subscribe` method may have a `@publish`.
  await (await app.get(SUBSCRIBE_RUNNER)).stop();
  await (await app.get(PUBLISH_RUNNER)).stop();
}

// The templates name the tracing spans. They are collected this late because
// other components find out what they send as they start.
async function registerTopicTemplates(app: Application): Promise<void> {
  const {templates} = await app.get(PubSubBindings.SERVICE);
  for (const {topic} of await sentEventsOf(app)) {
    templates.add(new Address(topic).text);
  }
  for (const {metadata} of (await app.get(SUBSCRIBE_RUNNER)).find()) {
    for (const {filter} of metadata) templates.add(filter);
  }
}

async function settingsOf(app: Application): Promise<Settings> {
  return readSettings(
    await app.getConfig<PubSubComponentOptions>(PubSubBindings.COMPONENT),
  );
}
