import {
  DEFAULT_NAMESPACE,
  invalidOption,
  is,
  OptionsOf,
  readOptions,
  within,
} from '@loopwire/core/internal';
import {Memory, MEMORY_RULES} from '../stores/memory/memory';
import {MemoryStore} from '../stores/memory/memory.store';
import type {VersionStore} from '../stores/version-store';
import type {CacheStore} from '../stores/types';
import {
  refuseServerConflicts,
  versionStoreOf,
  SERVER_RULES,
  serverStoreOf,
} from './shared-tier/version-stores';
import {DEFAULT_RULES, Policy, toPolicy} from './policy';

export const SERVICE_RULES = {
  ...SERVER_RULES,
  store: is.object<CacheStore>('get', 'set', 'delete'),
  namespace: is.namespace,
  memory: is.shape(MEMORY_RULES),
  defaults: is.shape(DEFAULT_RULES),
  copy: is.flag,
  timeout: is.timeout,
  drainTimeout: is.timeout,
  maxPendingInvalidations: is.integer(),
};

/** The options in their normal form; times are in milliseconds. */
export interface Settings {
  namespace: string;
  memory: Memory['bounds'];
  defaults: Policy;
  copy: boolean;
  timeout: number;
  drainTimeout: number;
  maxPendingInvalidations: number;
}

/** Checks a service's options, and makes the tiers that they ask for. */
export function configure(input: unknown): {
  settings: Settings;
  memory: Memory;
  versionStore?: VersionStore;
} {
  const options = readOptions('CacheService', input, SERVICE_RULES);
  within('CacheService', () => refuseConflicts(options));
  const {namespace = DEFAULT_NAMESPACE} = options;
  const store = serverStoreOf(options) ?? options.store;
  const memory =
    store instanceof MemoryStore
      ? store.memoryOf(namespace)
      : new Memory(options.memory);
  const settings = {
    namespace,
    memory: memory.bounds,
    defaults: toPolicy(options.defaults ?? {}),
    copy: options.copy ?? true,
    timeout: options.timeout ?? 250,
    drainTimeout: options.drainTimeout ?? 10_000,
    maxPendingInvalidations: options.maxPendingInvalidations ?? 10_000,
  };
  if (!store || store instanceof MemoryStore) return {settings, memory};
  const versionStore = versionStoreOf(store, namespace, settings.timeout);
  return {settings, memory, versionStore};
}

function refuseConflicts(options: OptionsOf<typeof SERVICE_RULES>): void {
  refuseServerConflicts(options);
  if (options.store instanceof MemoryStore && options.memory) {
    throw invalidOption(
      'memory',
      'cannot be given with a MemoryStore, which takes the bounds itself',
    );
  }
  // These have `get`, `set` and `delete` too, but unwrapped would lose bytes or ttls.
  const store: object = options.store ?? {};
  const adapter =
    'expire' in store
      ? 'RepositoryStore'
      : 'opts' in store && 'hooks' in store
        ? 'KeyvStore'
        : store instanceof Map && 'MapStore';
  if (adapter) {
    throw invalidOption('store', `must be wrapped: new ${adapter}(…)`);
  }
}
