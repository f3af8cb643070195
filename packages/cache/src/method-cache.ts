import {
  Constructor,
  describeInjectedArguments,
  MetadataInspector,
} from '@loopback/core';
import {getControllerSpec, OperationObject} from '@loopback/rest';
import {areSame, invalidOption, within} from '@loopwire/core/internal';
import {LearnedInputs} from './inputs/learned-inputs';
import {isCustom} from './inputs/recording';
import {InputRules} from './inputs/rules';
import {CACHE_METADATA_KEY} from './keys';
import {Signature} from './metadata/argument-check';
import {hasLocalInterceptor} from './metadata/guards';
import {
  CacheSettings,
  Defaults,
  INVALIDATE_METADATA_KEY,
  readCacheSettings,
  tagsRule,
} from './metadata/options';
import {entryTags, needsResponse, Tag, TagSource} from './metadata/tags';
import {randomId} from './platform';
import {Classes} from './results/result-types';
import {joinTags} from './service/names';

/** One method's decorators in one application, and what its calls have shown. */
export class MethodCache {
  /** `Class.method` */
  readonly label: string;
  readonly cache?: CacheSettings;
  readonly invalidate?: Tag[];
  /** The tags of `@cache` that are known before the run, and those that need its result. */
  readonly earlyTags: Tag[];
  readonly lateTags: Tag[];
  readonly learned = new LearnedInputs();
  /** The classes that a route's results have held. */
  readonly classes = new Classes();
  /** The rules for each server, as each has its own credential headers. */
  readonly rules = new Map<object | undefined, InputRules>();
  /** The instances for which the route's interceptor is going to invalidate. */
  readonly intercepted = new WeakSet<object>();
  /** Ends caching: middleware or an interceptor has read what a hit would lack. */
  isUnrepeatable = false;
  isRoute: boolean;
  /** Whether a parameter has a custom injection, such as `@inject.context()`. */
  readonly isHandedContext: boolean;
  returnsPromise: boolean;
  private hasInterceptor?: boolean;
  private last: Record<'rendered' | 'tags', readonly string[]> = {
    rendered: [],
    tags: [],
  };
  private sharesEntries = true;

  constructor(
    private readonly prototype: object,
    private readonly name: string,
    defaults: Defaults,
  ) {
    const label = (this.label = `${classNameOf(prototype)}.${name}`);
    const read = MetadataInspector.getMethodMetadata;
    const cache = read(CACHE_METADATA_KEY, prototype, name);
    this.cache = within(
      `@cache on ${label}`,
      () => cache && readCacheSettings(cache, defaults),
    );
    this.invalidate = within(`@cache.invalidate on ${label}`, () =>
      read(INVALIDATE_METADATA_KEY, prototype, name)?.flatMap(({tags}) => {
        if (tags.length === 0) throw invalidOption('tags', 'needs a tag');
        return tagsRule(tags, 'tags');
      }),
    );
    const design = MetadataInspector.getDesignTypeForMethod(prototype, name);
    this.isHandedContext = describeInjectedArguments(prototype, name).some(
      isCustom,
    );
    const operation = operationOf(prototype, name);
    this.isRoute = operation !== undefined;
    this.returnsPromise = design?.returnType === Promise;
    const signature = new Signature(prototype, name, this, operation);
    if (typeof this.cache?.key === 'function') {
      this.cache.key = signature.check(this.cache.key, 'key');
    }
    const cacheTags = (this.cache?.tags ?? []).map(tag =>
      typeof tag === 'function' ? signature.check(tag, 'tag') : tag,
    );
    this.earlyTags = cacheTags.filter(tag => !needsResponse(tag));
    this.lateTags = cacheTags.filter(needsResponse);
    const onProblem = (reason: string): void =>
      defaults.internals.monitor.skip(label, reason);
    this.invalidate &&= this.invalidate.map(tag =>
      typeof tag === 'function' ? signature.check(tag, 'tag', onProblem) : tag,
    );
  }

  /** Renders a call's `earlyTags`. Calls that have the same ones share the list. */
  tagsOf(source: TagSource): readonly string[] {
    const rendered = entryTags(this.earlyTags, source);
    if (!areSame(rendered, this.last.rendered)) {
      this.last = {rendered, tags: joinTags([], rendered)};
    }
    return this.last.tags;
  }

  /**
   * Gives the method keys that no other process has, and says whether that is new.
   * Each process needs its own run for the hidden properties. Under one key, they
   * would keep replacing each other's entry.
   */
  stopSharing(): boolean {
    if (!this.sharesEntries) return false;
    this.sharesEntries = false;
    this.cache!.fingerprint += randomId();
    return true;
  }

  get isIntercepted(): boolean {
    const {constructor} = this.prototype;
    return (this.hasInterceptor ??= hasLocalInterceptor(
      constructor,
      this.name,
    ));
  }
}

export type CachedMethod = MethodCache & {cache: CacheSettings};

// Mixins often share a class name, so namesakes are numbered. If they shared a
// key, an override that calls `super` would wait for its own load.
function classNameOf(prototype: object): string {
  const {name} = prototype.constructor;
  let namesakes = 0;
  for (let base = prototype; (base = Object.getPrototypeOf(base));) {
    if (base.constructor.name === name) namesakes++;
  }
  return namesakes ? `${name}~${namesakes}` : name;
}

function operationOf(
  prototype: object,
  method: string,
): OperationObject | undefined {
  const spec = getControllerSpec(prototype.constructor as Constructor<object>);
  return Object.values(spec?.paths ?? {})
    .flatMap(path => Object.values<OperationObject>(path))
    .find(operation => operation['x-operation-name'] === method);
}
