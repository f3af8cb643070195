import {
  Application,
  Component,
  ContextTags,
  CoreBindings,
  inject,
  injectable,
} from '@loopback/core';
import {componentKeys, installComponent} from '@loopwire/core/loopback';
import {getCacheMetadata} from './decorators/metadata';
import {adoptInstances} from './decorators/owners';
import {validateDecorators} from './decorators/validate';
import {attachEdges} from './edge/attach';
import {installSend} from './http/send';
import {CacheBindings} from './keys';
import {Runtime, RUNTIME} from './runtime';
import {CacheService} from './service';
import {actionBindings} from './strategy/actions';
import {defaultStrategyBinding} from './strategy/default-strategy';
import {CacheComponentOptions, CacheMetadata} from './types';

/** Binds the cache service, and makes `@cache` and `@cache.invalidate` work. */
@injectable({tags: {[ContextTags.KEY]: CacheBindings.COMPONENT}})
export class CacheComponent implements Component {
  constructor(@inject(CoreBindings.APPLICATION_INSTANCE) app: Application) {
    const runtime = new Runtime(app);
    app.bind(RUNTIME).to(runtime);
    installComponent<CacheComponentOptions, CacheService, CacheMetadata>(app, {
      keys: componentKeys('Cache'),
      createService: options => new CacheService(options),
      metadataOf: getCacheMetadata,
      defaults: [defaultStrategyBinding(), ...actionBindings()],
      async validate(service) {
        runtime.use(service);
        await validateDecorators(runtime);
        adoptInstances(app);
      },
    });
    installSend(app);
    attachEdges(runtime);
  }
}
