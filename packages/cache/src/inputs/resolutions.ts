// A constructor's injections are inputs too, and they are resolved before a cached
// method is called. So the cache records how each request's instances are made.
import {Binding, BindingType, Context, CoreBindings} from '@loopback/core';
import {hookStorages} from '@loopwire/core/async';
import {
  bindingOf,
  hasCachedValue,
  listenToResolutions,
  memoize,
  ownBindingsOf,
  ResolutionObserver,
} from '@loopwire/core/loopback';
import {AppCache, appCacheOf} from '../app-cache';
import {isRequestScoped, isShared} from './contexts';
import {collectInto} from './early-state';
import {FieldSnapshot, Sources} from './fields';
import {classSuffixOf} from './identity';
import {
  Creation,
  creationOf,
  hasCacheDecorators,
  injectsNothing,
  setCreation,
  setOwner,
} from './instances';
import {
  injectsContext,
  isHandedContext,
  mayReachRequest,
  Recording,
} from './recording';
import {observedReadsOf, readsOf, resumeObserving} from './request-reads';
import {Read} from './values';

const {CONTROLLER_CLASS, CONTROLLER_METHOD_NAME} = CoreBindings;
const {CLASS, CONSTANT, DYNAMIC_VALUE} = BindingType;
const CONTROLLER = CoreBindings.CONTROLLER_CURRENT.key;

/** Starts to record how an application makes its requests' instances. */
export function recordResolutions(cache: AppCache): void {
  hookStorages(cache.app);
  for (const listener of [traceResolution, recordResolution]) {
    listenToResolutions(cache.app, (binding, context) => {
      try {
        const observer = listener(binding, context, cache);
        return observer && guarded(observer, cache, context);
      } catch (error) {
        return fail(error, cache, context);
      }
    });
  }
}

/** An error in observing a resolution must not fail it. */
function guarded(
  {returned, resolved, failed}: ResolutionObserver,
  cache: AppCache,
  context: Context,
): ResolutionObserver {
  const guard = <A extends unknown[]>(work?: (...args: A) => unknown) =>
    work &&
    ((...args: A): void => {
      try {
        work(...args);
      } catch (error) {
        fail(error, cache, context);
      }
    });
  return {
    returned: guard(returned),
    resolved: guard(resolved),
    failed: guard(failed),
  };
}

/** An input may have been missed, so none of the request's calls is cached. */
function fail(error: unknown, cache: AppCache, context: Context): undefined {
  if (isShared(context)) cache.report(error);
  else readsOf(context).failure ??= {error};
  return undefined;
}

function recordResolution(
  binding: Readonly<Binding>,
  context: Context,
  cache: AppCache,
): ResolutionObserver | undefined {
  const isController = binding.key === CONTROLLER;
  const matters =
    isController || isRequestScoped(binding) || mayGiveCachedInstance(binding);
  // An application within this one may have a cache of its own.
  if (!matters || appCacheOf(context) !== cache) return undefined;
  return isController
    ? recordController(binding, context, cache)
    : recordInstance(binding, context);
}

/** Tells a request's recordings which binding their next reads are made for. */
function traceResolution(
  binding: Readonly<Binding>,
  context: Context,
): ResolutionObserver | undefined {
  const reads = observedReadsOf(context);
  if (!reads) return undefined;
  // Report this key's read before it is added to `via`, or it would be read via itself.
  context.getOwnerContext(binding.key);
  const ends = reads.observers.map(each => each.resolving?.(binding));
  return {returned: result => ends.forEach(end => end?.(result))};
}

/** Records how a request's controller is made, if its route is cached. */
function recordController(
  binding: Readonly<Binding>,
  context: Context,
  cache: AppCache,
): ResolutionObserver | undefined {
  const http = context.getResolutionContext(binding);
  if (!http) return undefined;
  const bindings = ownBindingsOf(http);
  const type = bindings.get(CONTROLLER_CLASS.key)?.source?.value;
  const method = bindings.get(CONTROLLER_METHOD_NAME.key)?.source?.value;
  const isCached =
    type && method && cache.methodOf(type.prototype, method, http).cache;
  if (!isCached || hasCachedValue(binding, http)) return undefined;
  const reads: Read[] = [];
  const note = (controller: unknown, sources?: Sources): void => {
    const fields = new FieldSnapshot(Object(controller), http, sources);
    setCreation(binding, http, new Creation(controller, reads, fields));
  };
  const bound = bindingOf(http, bindingKeyOf(type));
  // This is false if the user's factory makes the controller, and so has the context,
  // or if the request has bound another class in its place.
  const isClass = bound?.valueConstructor === type;
  if (isClass && injectsNothing(type)) return {resolved: made => note(made)};
  const recording = new Recording(http, collectInto(reads, http), true);
  if (!isClass || injectsContext(type)) recording.watchRequest().readShape();
  return recording.untilResolved(made => note(made, recording.sources));
}

const bindingKeyOf = memoize((type: Function) => `controllers.${type.name}`);

export function controllerCreationOf(http: Context): Creation | undefined {
  const binding = ownBindingsOf(http).get(CONTROLLER);
  return binding && creationOf(binding, http);
}

function mayGiveCachedInstance({source, key}: Readonly<Binding>): boolean {
  if (source?.type === CLASS) return hasCacheDecorators(source.value.prototype);
  return (
    source?.type !== CONSTANT &&
    (key.startsWith('services.') || key.startsWith('repositories.'))
  );
}

/** Records how a request-scoped value, or an instance with cache decorators, is made. */
function recordInstance(
  binding: Readonly<Binding>,
  context: Context,
): ResolutionObserver | undefined {
  const {key} = binding;
  const home = context.getResolutionContext(binding);
  if (!home) return undefined;
  if (isShared(home)) {
    return {resolved: made => setOwner(made, {context: home, key, reads: []})};
  }
  const exposed = !observedReadsOf(context)?.observers.some(
    each => each.buildsController,
  );
  // This resolution makes nothing, so a recording of it would be falsely empty.
  if (hasCachedValue(binding, home)) {
    const expose = (): void => {
      const creation = creationOf(binding, home);
      if (creation) creation.exposed = true;
    };
    return exposed ? {resolved: expose} : undefined;
  }
  const reads: Read[] = [];
  const collect = collectInto(reads, home);
  const ownName = `binding:${key}`;
  const recording = new Recording(
    home,
    read => read.name === ownName || collect(read),
  );
  if (mayReachRequest(binding)) recording.watchRequest();
  if (isHandedContext(binding)) recording.readShape();
  const observer = recording.untilResolved(made => {
    const isClass = binding.type === CLASS;
    const fields =
      isClass || hasCacheDecorators(made)
        ? new FieldSnapshot(made as object, home, recording.sources)
        : undefined;
    if (isRequestScoped(binding)) {
      const creation = new Creation(
        made,
        reads,
        isClass ? fields : undefined,
        exposed,
      );
      setCreation(binding, home, creation);
    }
    if (!hasCacheDecorators(made)) return;
    const isBoundByRequest = !isShared(home.getOwnerContext(key)!);
    // A factory that the request bound may have closed over anything, so what it
    // made counts as an input too.
    const isOwnFactory = isBoundByRequest && binding.type === DYNAMIC_VALUE;
    setOwner(made, {
      context: home,
      key,
      reads: isOwnFactory ? [...reads, {name: ownName, value: made}] : reads,
      fields,
      classText: classTextOf(binding, isBoundByRequest, made),
    });
  });
  // The cache itself may have asked for the value, whose reads count all the same.
  return {...observer, returned: resumeObserving()};
}

/**
 * Identifies the class or provider that a request has bound, and the class of what a
 * provider or factory has returned. The binding's key tells neither.
 */
function classTextOf(
  {valueConstructor, providerConstructor}: Readonly<Binding>,
  isBoundByRequest: boolean,
  made: object,
): string {
  const type = isBoundByRequest && (valueConstructor ?? providerConstructor);
  const bound = type ? `:${type.name}${classSuffixOf(type.prototype)}:` : '';
  if (valueConstructor) return bound;
  return bound + classSuffixOf(Object.getPrototypeOf(made));
}
