import {
  Application,
  Component,
  ContextTags,
  CoreBindings,
  inject,
  injectable,
} from '@loopback/core';
import {installComponent} from '@loopwire/core/loopback';
import {APP_CACHE, AppCache, createService} from './app-cache';
import {validateDecorators} from './decorators/validate';
import {attachEdges} from './edge/attach';
import {installSend} from './http/reply';
import {setOwnersOfConstants} from './inputs/instances';
import {recordResolutions} from './inputs/resolutions';
import {CacheBindings, keys} from './keys';
import {getCacheMetadata} from './metadata/options';
import {actionBindings} from './strategy/actions';
import {defaultStrategyBinding} from './strategy/default-strategy';
import {migrateWithApplication, TrackerMigrations} from './tracking/migrations';
import {Tracker} from './tracking/tracker';
import {CacheComponentOptions} from './types';

/**
 * Binds the cache service, and makes `@cache` and `@cache.invalidate` work.
 *
 * @example
 * ```ts
 * app.component(CacheComponent);
 * app.configure(CacheBindings.COMPONENT).to({url: process.env.REDIS_URL});
 * ```
 */
@injectable({tags: {[ContextTags.KEY]: CacheBindings.COMPONENT}})
export class CacheComponent implements Component {
  /** LoopBack calls this from `app.component()`. */
  constructor(@inject(CoreBindings.APPLICATION_INSTANCE) app: Application) {
    const cache = new AppCache(app);
    app.bind(APP_CACHE).to(cache);
    recordResolutions(cache);
    cache.watchRepositories();
    const loadTracker = (): Promise<Tracker | undefined> => cache.loadTracker();
    installComponent(app, {
      keys,
      createService(options: CacheComponentOptions | undefined) {
        const service = createService(options);
        // A script may use the service without ever starting the application.
        if (options?.track) cache.use(service, options);
        return service;
      },
      metadataOf: getCacheMetadata,
      defaults: [defaultStrategyBinding(), ...actionBindings()],
      async validate(service) {
        cache.use(service, await app.getConfig(CacheBindings.COMPONENT));
        await validateDecorators(cache);
        setOwnersOfConstants(app);
      },
      start: () => cache.tracker?.start(),
      stop: () => cache.tracker?.stop(),
    });
    app.bind(CacheBindings.TRACKER).to(new TrackerMigrations(loadTracker));
    migrateWithApplication(app, loadTracker);
    installSend(app);
    attachEdges(cache);
  }
}
