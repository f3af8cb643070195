import {Application, Component, CoreBindings, inject} from '@loopback/core';
import {installComponent, sentEventsBinding} from '@loopwire/core/loopback';
import {PubSubBindings, PubSubComponent} from '@loopwire/pubsub';
import {keys} from './keys';
import {ConfiguredRepositories} from './repositories';
import {
  enlistDataSources,
  prepareTransactionalMethods,
} from './transactional-methods';
import {ModelsComponentOptions} from './types';

/**
 * Adds the change feed, remote calls to repositories, `@transactional` and the
 * outbox. It also adds `PubSubComponent`, if that is absent.
 *
 * @example
 * ```ts
 * app.component(ModelsComponent);
 * app.configure(ModelsBindings.COMPONENT).to({watch: ['repositories.TodoRepository']});
 * ```
 */
export class ModelsComponent implements Component {
  /** LoopBack calls this from `app.component()`. */
  constructor(@inject(CoreBindings.APPLICATION_INSTANCE) app: Application) {
    if (!app.isBound(PubSubBindings.COMPONENT)) app.component(PubSubComponent);
    const repositories = new ConfiguredRepositories(app);
    installComponent(app, {
      keys,
      createService(options: ModelsComponentOptions | undefined) {
        const service = repositories.createService(options);
        service.outboxes.waitsForStart = true;
        service.findDataSources = async () => {
          await repositories.watch(service);
          await enlistDataSources(app, service, repositories.dataSources);
        };
        return service;
      },
      defaults: [
        sentEventsBinding(keys, async () =>
          (await app.get(keys.SERVICE)).changeEvents.list(),
        ),
      ],
      async validate(service) {
        await repositories.watch(service);
        await repositories.expose(service);
        await enlistDataSources(app, service, repositories.dataSources);
        // Outbox rows from before a restart must wait for our own subscribers.
        service.outboxes.pause();
        app.once('started', () => service.outboxes.resume());
      },
    });
    repositories.watchOnResolution();
    prepareTransactionalMethods(app);
    migrateWithApplication(app);
  }
}

interface Migratable {
  migrateSchema?(options?: {
    existingSchema?: string;
    models?: string[];
  }): Promise<void>;
}

/** Has `app.migrateSchema()` make the outbox's tables, ahead of anything that it seeds. */
function migrateWithApplication(app: Application & Migratable): void {
  const original = app.migrateSchema?.bind(app);
  if (!original) return;
  app.migrateSchema = async options => {
    const config = await app.getConfig<{outbox?: unknown}>(keys.COMPONENT);
    if (!config?.outbox) return original(options);
    const drop = options?.existingSchema === 'drop' && !options.models;
    const service = await app.get(keys.SERVICE);
    await service.migrateSchema({existingSchema: drop ? 'drop' : 'alter'});
    return original(options);
  };
}
