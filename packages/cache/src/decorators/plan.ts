import {
  Constructor,
  describeInjectedArguments,
  describeInjectedProperties,
  MetadataInspector,
} from '@loopback/core';
import {getControllerSpec} from '@loopback/rest';
import {Template} from '@loopwire/core';
import {invalidOption, is, OptionsOf, within} from '@loopwire/core/internal';
import {CacheService, Policy, ResolveOptions} from '../service';
import {CacheMetadata} from '../types';
import {Tag, tagRule} from './tags';

// RFC 9110, sections 5.6.2 and 5.5
const TOKEN = /^[!#$%&'*+.^_`|~\w-]+$/;
const FIELD_VALUE = /^[\t -~]+$/;
const CALLER_KEY = /^(?:security\.(?:user|subject)|rest\.http\.request)\b/;

const RULES = {
  tags: is.list(tagRule),
  vary: is.list(
    is.rule('the name of a header', value =>
      typeof value === 'string' && TOKEN.test(value.trim()) && value !== '*'
        ? value.trim().toLowerCase()
        : undefined,
    ),
  ),
  key: tagRule,
  scope: is.oneOf('user', 'shared'),
  edge: is.flag,
  staleWhileRevalidate: is.duration,
  staleIfError: is.duration,
  timeout: is.timeout,
  shouldCache: is.func<(result: unknown) => boolean>(),
  cacheControl: is.rule('the value of a header', value =>
    typeof value === 'string' && FIELD_VALUE.test(value.trim())
      ? value.trim()
      : undefined,
  ),
  model: is.func<new (data: unknown) => object>(),
};

/** A method's `@cache`, checked and parsed. */
export interface CachePlan extends OptionsOf<typeof RULES> {
  ttl: number;
  tags: Tag[];
  vary: string[];
  /** The options that the service reads as they were given. */
  timing: ResolveOptions;
  policy: Policy;
  /** Whether a route keeps one entry for each caller. */
  perUser: boolean;
  /** Whether another method does: it says so, or it injects the caller. */
  readsCaller: boolean;
}

/** A method's decorators, and what has been learnt from its calls. */
export interface Plan {
  /** `Class.method` */
  readonly label: string;
  readonly cache?: CachePlan;
  readonly invalidate?: Tag[];
  /** The instances on which the route's interceptor is about to call it. */
  readonly intercepted: WeakSet<object>;
  isRoute: boolean;
  returnsPromise: boolean;
  /** Whether the route's last result reached `send` without being read. */
  resultUnread: boolean;
}

export interface Decorated {
  prototype: object;
  method: string;
  cache?: CacheMetadata;
  invalidate?: {tags: unknown[]}[];
  allowsCustomOptions: boolean;
}

export function compilePlan(service: CacheService, decorated: Decorated): Plan {
  const {prototype, method, cache, invalidate} = decorated;
  const label = `${classNameOf(prototype)}.${method}`;
  const design = MetadataInspector.getDesignTypeForMethod(prototype, method);
  return {
    label,
    cache: within(
      `@cache on ${label}`,
      () => cache && compileCache(service, cache, decorated),
    ),
    invalidate: within(`@cache.invalidate on ${label}`, () =>
      invalidate?.flatMap(({tags}) => {
        if (tags.length === 0) throw invalidOption('tags', 'needs a tag');
        return RULES.tags(tags, 'tags');
      }),
    ),
    intercepted: new WeakSet(),
    isRoute: declaresRoute(prototype, method),
    returnsPromise: design?.returnType === Promise,
    resultUnread: false,
  };
}

function compileCache(
  service: CacheService,
  {ttl, options: given}: CacheMetadata,
  decorated: Decorated,
): CachePlan {
  is.duration(ttl, 'ttl');
  const ours = decorated.allowsCustomOptions
    ? Object.fromEntries(Object.keys(RULES).map(key => [key, given?.[key]]))
    : given;
  const options = is.shape(RULES)(ours ?? {}, '');
  if (options.edge && options.scope === 'user') {
    throw invalidOption('edge', "cannot go with scope 'user'");
  }
  if (options.key instanceof Template && options.key.needsResponse) {
    throw invalidOption('key', 'cannot read the response');
  }
  const {staleWhileRevalidate, staleIfError, timeout} = given ?? {};
  const timing = {ttl, staleWhileRevalidate, staleIfError, timeout};
  return {
    tags: [],
    vary: [],
    ...options,
    ttl,
    timing,
    policy: service.policy(timing),
    perUser: !options.edge && options.scope !== 'shared',
    readsCaller: options.scope
      ? options.scope === 'user'
      : injectsCaller(decorated.prototype),
  };
}

// Mixins often share a name. With one key, an override would wait for itself.
function classNameOf(prototype: object): string {
  const {name} = prototype.constructor;
  let namesakes = 0;
  for (let base = prototype; (base = Object.getPrototypeOf(base));) {
    if (base.constructor.name === name) namesakes++;
  }
  return namesakes ? `${name}~${namesakes}` : name;
}

function declaresRoute(prototype: object, method: string): boolean {
  const spec = getControllerSpec(prototype.constructor as Constructor<object>);
  return Object.values(spec?.paths ?? {}).some(path =>
    Object.values<Record<string, unknown>>(path).some(
      operation => operation['x-operation-name'] === method,
    ),
  );
}

function injectsCaller(prototype: object): boolean {
  return [
    ...describeInjectedArguments(prototype.constructor, ''),
    ...Object.values(describeInjectedProperties(prototype)),
  ].some(each => each && CALLER_KEY.test(String(each.bindingSelector)));
}
