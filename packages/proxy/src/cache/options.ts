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

/** The rules for `HttpCacheOptions`, which the proxy and `fetch` share. */
export const COMMON_RULES = {
  url: is.url('redis', 'rediss'),
  client: is.object<CacheServiceOptions['client']>(),
  store: is.object<CacheServiceOptions['store']>('get', 'set', 'delete'),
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

const DEFAULTS = {
  timeout: 30_000,
  drainTimeout: 10_000,
  keepStale: 3_600_000,
  maxEntryBytes: 8 * MIB,
};

/** The options with their defaults. Times are in milliseconds. */
export type CacheSettings = CacheKind &
  typeof DEFAULTS &
  Omit<CommonOptions, 'ignoreHeaders' | 'ignoreParams'> & {
    maxBufferBytes: number;
    ignoreHeaders: ReadonlySet<string>;
    ignoreParams?: RegExp;
  };

export function settingsOf(
  options: CommonOptions,
  kind: CacheKind,
): CacheSettings {
  const given = {...DEFAULTS, ...options, ...kind};
  // Each pattern's named groups need names of their own in the joint RegExp.
  const params = options.ignoreParams
    ?.map((name, index) => wildcards(name).replaceAll('<p', `<p${index}_`))
    .join('|');
  return {
    maxBufferBytes: Math.max(64 * MIB, given.maxEntryBytes),
    ...given,
    ignoreHeaders: new Set(options.ignoreHeaders),
    ignoreParams: params ? new RegExp(`^(?:${params})$`) : undefined,
  };
}

export function createCacheService(settings: CacheSettings): CacheService {
  const {url, client, store, namespace, memory, maxEntryBytes} = settings;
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
    drainTimeout: `${settings.drainTimeout}ms`,
  };
  return within(settings.owner, () => new CacheService(options));
}
