import {
  Application,
  Binding,
  Component,
  CoreBindings,
  inject,
  transformValueOrPromise,
} from '@loopback/core';
import {componentKeys, installComponent} from '@loopwire/core/loopback';
import {FetchService} from '../fetch/fetch';
import {CachedFetchOptions} from '../types';
import {CachedFetchBindings} from './keys';

/**
 * Binds one cached `fetch`, which starts and stops with the application.
 *
 * @example
 * ```ts
 * app.component(CachedFetchComponent);
 * app.configure(CachedFetchBindings.COMPONENT).to({ttl: '5 mins'});
 * const fetch = await app.get(CachedFetchBindings.FETCH);
 * ```
 */
export class CachedFetchComponent implements Component {
  constructor(@inject(CoreBindings.APPLICATION_INSTANCE) app: Application) {
    const keys = componentKeys<FetchService>('CachedFetch');
    installComponent(app, {
      keys,
      createService: (options?: CachedFetchOptions) =>
        new FetchService(options),
      defaults: [
        Binding.bind(CachedFetchBindings.FETCH).toDynamicValue(() =>
          transformValueOrPromise(
            app.getValueOrPromise(keys.SERVICE),
            service => service!.fetch,
          ),
        ),
      ],
    });
  }
}
