import {FileStore} from '@loopwire/cache/service';
import {
  invalidOption,
  is,
  OptionsOf,
  readOptions,
  Rule,
  within,
} from '@loopwire/core/internal';
import {COMMON_RULES} from '../cache/options';
import {CachingProxyOptions} from '../types';
import {subnets} from './forwarded-fields';

export const OWNER = 'createCachingProxy';

type Given = Required<CachingProxyOptions>;

const origin: Rule<URL | undefined> = (value, name) => {
  const text = is.url('http', 'https')(value, name);
  if (text === undefined) return undefined;
  const url = new URL(text);
  if (!(url.username || url.password || url.search || url.hash)) return url;
  const problem = 'must have no user name, password, query or fragment';
  throw invalidOption(name, problem);
};

const enabled: Rule<Given['enabled']> = (value, name) =>
  typeof value === 'function'
    ? (value as Given['enabled'])
    : is.flag(value, name);

export const RULES = {
  origin,
  mode: is.oneOf('cache', 'fallback'),
  cacheDir: is.name,
  enabled,
  key: is.func<Given['key']>(),
  rewritePath: is.func<Given['rewritePath']>(),
  preserveHost: is.flag,
  trustProxy: is.commaList(subnets),
  isValidResponse: is.func<Given['isValidResponse']>(),
  requestHeaders: is.func<Given['requestHeaders']>(),
  responseHeaders: is.func<Given['responseHeaders']>(),
  maxConnections: is.integer(),
  tls: is.object<Given['tls']>(),
  ...COMMON_RULES,
};

export type ProxyOptions = OptionsOf<typeof RULES> & {origin: URL};

export function readProxyOptions(input: unknown): ProxyOptions {
  const options = readOptions(OWNER, input, RULES);
  return within(OWNER, () => {
    if (!options.origin) throw invalidOption('origin', 'is required');
    if (options.mode === 'fallback' && options.ttl !== undefined) {
      const problem =
        'has no use in fallback mode, which always asks the origin';
      throw invalidOption('ttl', problem);
    }
    const {cacheDir: directory} = options;
    if (directory && (options.url ?? options.store ?? options.client)) {
      throw invalidOption('cacheDir', 'cannot be combined with another store');
    }
    const store = directory ? new FileStore({directory}) : options.store;
    return {...options, origin: options.origin, store};
  });
}
