import {
  CacheService,
  CacheServiceOptions,
  FileStore,
  MemoryStore,
} from '@loopwire/cache/service';
import {is, OptionsOf, within} from '@loopwire/core/internal';
import {wildcards} from './keys';

const MIB = 1024 * 1024;
// The cache's default time limit suits a server, and is too short for a disk.
const DISK_TIMEOUT = '10s';

type Given<K extends keyof CacheServiceOptions> = NonNullable<
  CacheServiceOptions[K]
>;

/** The rules for `HttpCacheOptions`, which the proxy and `fetch` share. */
export const COMMON_RULES = {
  url: is.url('redis', 'rediss'),
  client: is.object<Given<'client'>>(),
  store: is.object<Given<'store'>>('get', 'set', 'delete'),
  namespace: is.namespace,
  memory: is.shape({maxEntries: is.integer(), maxBytes: is.integer()}),
  maxEntryBytes: is.integer(1, 1024 * MIB),
  maxBufferBytes: is.integer(),
  ttl: is.duration,
  keepStale: is.duration,
  ignoreParams: is.commaList(is.name),
  ignoreHeaders: is.commaList(is.headerName),
  timeout: is.timeout,
  drainTimeout: is.timeout,
};

export type CommonOptions = OptionsOf<typeof COMMON_RULES>;

/** Tells the proxy's cache from that of `fetch`. */
export interface CacheKind {
  /** The function that was given the options, for error messages. */
  owner: string;
  /** The first line of every key, so that one store can serve several caches. */
  scope: string;
  /** Whether it is a shared cache or a private one (RFC 9111 §1). */
  shared: boolean;
}

/** The options with their defaults. Times are in milliseconds. */
export interface CacheSettings extends CacheKind {
  ttl?: number;
  timeout: number;
  drainTimeout: number;
  keepStale: number;
  maxEntryBytes: number;
  maxBufferBytes: number;
  ignoreHeaders: ReadonlySet<string>;
  ignoreParams?: RegExp;
}

export function settingsOf(
  options: CommonOptions,
  kind: CacheKind,
): CacheSettings {
  const maxEntryBytes = options.maxEntryBytes ?? 8 * MIB;
  // Each pattern's named groups need names of their own in the joint RegExp.
  const params = options.ignoreParams?.map((name, index) =>
    wildcards(name).replaceAll('<p', `<p${index}_`),
  );
  return {
    ...kind,
    ttl: options.ttl,
    timeout: options.timeout ?? 30_000,
    drainTimeout: options.drainTimeout ?? 10_000,
    keepStale: options.keepStale ?? 3_600_000,
    maxEntryBytes,
    maxBufferBytes: options.maxBufferBytes ?? Math.max(64 * MIB, maxEntryBytes),
    ignoreHeaders: new Set(options.ignoreHeaders),
    ignoreParams: params?.length
      ? new RegExp(`^(?:${params.join('|')})$`)
      : undefined,
  };
}

export function createCacheService(
  {url, client, store, namespace, memory}: CommonOptions,
  {owner, maxEntryBytes, drainTimeout}: CacheSettings,
): CacheService {
  // `BodyBuffers` limits the body, so the store's limit leaves room for headers.
  const limits = {...memory, maxEntryBytes: maxEntryBytes + MIB};
  const options: CacheServiceOptions = {
    url,
    client,
    store,
    namespace,
    memory: store instanceof MemoryStore ? memory : limits,
    copy: false,
    timeout: store instanceof FileStore ? DISK_TIMEOUT : undefined,
    drainTimeout: `${drainTimeout}ms`,
  };
  return within(owner, () => new CacheService(options));
}
