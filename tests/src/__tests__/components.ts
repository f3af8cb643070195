import {Application, Component, Constructor} from '@loopback/core';
import {juggler} from '@loopback/repository';
import {RestApplication} from '@loopback/rest';
import {CacheComponent, CacheService} from '@loopwire/cache';
import {internalsOf} from '@loopwire/cache/internal';
import {CallbackComponent} from '@loopwire/callback';
import {componentKeys} from '@loopwire/core/loopback';
import * as models from '@loopwire/models';
import {CachedFetchComponent} from '@loopwire/proxy/loopback';
import {PubSubComponent} from '@loopwire/pubsub';
import {readProxyOptions} from '../../../packages/proxy/dist/proxy/options';

export type Kind =
  'timeout' | 'count' | 'retry' | 'namespace' | 'flag' | 'list';

/** Something that takes options, and an option of each kind that it has. */
export interface Reader {
  name: string;
  /** Those that its `url` takes. */
  schemes: string[];
  options: Partial<Record<Kind, string>>;
  /** Gives its settings as it holds them, having opened nothing. */
  read(options: object): Promise<object>;
}

/** Follows a dotted path, private or not. */
export function at(root: unknown, path: string): unknown {
  return path.split('.').reduce((value, key) => Object(value)[key], root);
}

export function givenApp(
  component: Constructor<Component>,
  options: object,
): Application {
  const app = new RestApplication({rest: {host: '127.0.0.1', port: 0}});
  app.configure(app.component(component).key).to(options);
  return app;
}

function serviceOf(
  component: Constructor<Component>,
  options: object,
): Promise<unknown> {
  const name = component.name.replace('Component', '') as 'Cache';
  const app = givenApp(component, options);
  return app.get(componentKeys(name).SERVICE);
}

export const READERS: Reader[] = [
  {
    name: 'cache',
    schemes: ['redis'],
    options: {
      timeout: 'timeout',
      count: 'memory.maxEntries',
      retry: 'defaults.retry',
      namespace: 'namespace',
      flag: 'copy',
    },
    read: async options =>
      internalsOf((await serviceOf(CacheComponent, options)) as CacheService)
        .settings,
  },
  {
    name: 'pubsub',
    schemes: ['redis', 'mqtt', 'amqp'],
    options: {
      timeout: 'timeout',
      count: 'maxPending',
      retry: 'retry',
      namespace: 'namespace',
    },
    read: async options =>
      at(await serviceOf(PubSubComponent, options), 'internals.settings')!,
  },
  {
    name: 'callback',
    schemes: ['redis', 'postgres'],
    options: {
      timeout: 'timeout',
      count: 'maxPending',
      retry: 'retry',
      namespace: 'namespace',
    },
    read: async options =>
      at(await serviceOf(CallbackComponent, options), 'settings')!,
  },
  {
    name: 'models',
    schemes: [],
    options: {timeout: 'drainTimeout', count: 'maxPending', retry: 'retry'},
    read: async options =>
      at(
        await serviceOf(models.ModelsComponent, options),
        'internals.settings',
      )!,
  },
  {
    name: 'the models connector',
    schemes: ['redis', 'mqtt', 'amqp'],
    options: {
      timeout: 'timeout',
      count: 'maxPayloadBytes',
      namespace: 'namespace',
    },
    async read(options) {
      const settings = {connector: models, lazyConnect: true, ...options};
      const {connector} = new juggler.DataSource(settings);
      return at(connector, 'client.current.internals.settings')!;
    },
  },
  {
    name: 'the cached fetch',
    schemes: ['redis'],
    options: {timeout: 'timeout', count: 'maxEntryBytes'},
    read: async options =>
      at(await serviceOf(CachedFetchComponent, options), 'settings')!,
  },
  {
    name: 'the proxy',
    schemes: ['redis'],
    options: {
      timeout: 'timeout',
      count: 'maxConnections',
      namespace: 'namespace',
      flag: 'preserveHost',
      list: 'ignoreHeaders',
    },
    read: async options =>
      readProxyOptions({origin: 'http://127.0.0.1', ...options}),
  },
];
