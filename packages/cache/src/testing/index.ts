import {randomId} from '../platform';
import {CacheService} from '../service/cache.service';
import type {CacheStore} from '../stores/types';
import {RECORD_CASES, SERVICE_CASES} from './cases';

/** The options of `testCacheStore`. */
export interface StoreSuiteOptions {
  /** The test runner's function that declares a test: `it` or `test`. */
  it(title: string, body: () => Promise<void>): unknown;
  /** Called for each test. The store need not be empty, and is closed after. */
  create(): CacheStore | Promise<CacheStore>;
}

/**
 * Declares the tests that every store must pass, alone and under a service.
 *
 * @example
 * ```ts
 * describe('my store', () => testCacheStore({it, create: () => new MapStore()}));
 * ```
 */
export function testCacheStore(options: StoreSuiteOptions): void {
  for (const [title, run] of Object.entries(RECORD_CASES)) {
    options.it(title, async () => {
      const store = await options.create();
      try {
        await store.start?.();
        await run(store, `suite-${randomId()}:`);
      } finally {
        await store.close?.();
      }
    });
  }
  for (const [title, run] of Object.entries(SERVICE_CASES)) {
    options.it(title, async () => {
      const store = await options.create();
      const own = `suite-${randomId()}`;
      const services: CacheService[] = [];
      const failures: unknown[] = [];
      const open = async (namespace = ''): Promise<CacheService> => {
        const settings = {store, namespace: own + namespace, timeout: 20};
        const service = new CacheService(settings);
        services.push(service.on('failure', error => failures.push(error)));
        await service.start();
        return service;
      };
      try {
        await run(open, store);
      } finally {
        await Promise.all(services.map(service => service.close()));
        await store.close?.();
      }
      if (failures.length > 0) throw failures[0];
    });
  }
}
