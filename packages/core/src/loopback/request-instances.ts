// Marks each repository, and each instance with cached methods, with the request
// that it was made for. Its methods then return to that request, as
// `data/request-work.ts` explains.
import {
  Application,
  Binding,
  BindingScope,
  BindingType,
  Context,
  describeInjectedArguments,
  Injection,
  MetadataInspector,
  transformValueOrPromise,
} from '@loopback/core';
import {dataSourceOf} from '../data/recognize';
import {
  handleRequest,
  resumeRequest,
  startFollowingRequests,
} from '../data/request-work';
import {memoize} from './memoize';
import {injectionsOf, wrapMethod} from './metadata';
import {listenToResolutions, ResolutionObserver} from './resolution-hook';

// These go by key, because their packages may not be installed.
const CACHE_KEYS = ['loopwire:cache', 'loopwire:cache:invalidate'];
const TRANSACTIONAL_KEY = 'loopwire:models:transactional';

/** Holds the request's context, or `null` if requests share the instance. */
const REQUEST = Symbol('loopwire.request');

type Marked = {[REQUEST]?: Context | null};

const followed = new WeakSet<Application>();
const wrappers = new WeakSet<Function>();

/** The context of the request or message that a context is part of. */
export function requestOf(context: Context | undefined): Context | undefined {
  return context?.getScopedContext(BindingScope.REQUEST);
}

/** Keeps the work of an application's requests apart. A second call does nothing. */
export function followRequests(app: Application): void {
  if (followed.has(app)) return;
  followed.add(app);
  startFollowingRequests();
  listenToResolutions(app, binding =>
    mayGiveOwned(binding) ? instanceObserver : undefined,
  );
}

/** A resolution listener that passes each HTTP request through `handleRequest`. */
export function observeSequence({
  key,
}: Readonly<Binding>): ResolutionObserver | undefined {
  return key === 'rest.sequence' ? sequenceObserver : undefined;
}

const sequenceObserver: ResolutionObserver = {
  resolved(sequence) {
    const holder = chainOf(Object(sequence)).find(each =>
      Object.hasOwn(each, 'handle'),
    );
    if (!holder) return;
    wrapOnce(holder, 'handle', original => {
      return function (this: object, request: Context, ...rest: unknown[]) {
        const work = () => original.call(this, request, ...rest);
        return handleRequest(request, work);
      };
    });
  },
};

const instanceObserver: ResolutionObserver = {
  resolved(value, binding, context) {
    const home =
      binding.type === BindingType.CONSTANT
        ? context.getOwnerContext(binding.key)
        : context.getResolutionContext(binding);
    mark(value, home);
  },
};

function mayGiveOwned({key, source}: Readonly<Binding>): boolean {
  if (source?.type === BindingType.CLASS) {
    // A route's interceptor always runs in its request's own async context.
    if (prepareClass(source.value)) return !key.startsWith('controllers.');
  } else if (key.startsWith('services.')) return true;
  return key.startsWith('repositories.');
}

/** Gives whether a class is a repository, or has cached methods. */
const prepareClass = memoize((type: Function): boolean => {
  const {prototype} = type;
  if (!prototype) return false;
  const methods = chainOf(prototype).flatMap(methodsOf);
  const parameters = methods.flatMap(name =>
    describeInjectedArguments(prototype, name),
  );
  [...injectionsOf(type), ...parameters].forEach(markWhatItMakes);
  return 'entityToData' in prototype || cachedMethodsOf(prototype).length > 0;
});

/** `@repository(Model, dataSource)` makes its repository without a binding. */
function markWhatItMakes(injection: Injection | undefined): void {
  const {resolve, metadata} = injection ?? {};
  if (!resolve || wrappers.has(resolve)) return;
  if (!metadata?.modelClass && !metadata?.modelName) return;
  injection!.resolve = (context, ...rest) =>
    transformValueOrPromise(resolve(context, ...rest), made => {
      mark(made, context);
      return made;
    });
  wrappers.add(injection!.resolve);
}

function mark(value: unknown, home: Context | undefined): void {
  if (typeof value !== 'object' || value === null) return;
  const request = requestOf(home) ?? null;
  const known = (value as Marked)[REQUEST];
  if (known === request || known === null) return;
  const prototype: object | null = Object.getPrototypeOf(value);
  if (!prototype) return;
  const isRepo = isRepository(value);
  if (!isRepo && cachedMethodsOf(prototype).length === 0) return;
  // A factory may give one instance to several requests, and then it is nobody's.
  const owner = known ? null : request;
  Reflect.defineProperty(value, REQUEST, {value: owner, writable: true});
  if (owner) (isRepo ? wrapAllMethods : wrapCachedMethods)(prototype);
}

function isRepository(value: {
  dataSource?: unknown;
  kvModelClass?: unknown;
}): boolean {
  return !!(value.dataSource ?? value.kvModelClass) && !!dataSourceOf(value);
}

const cachedMethodsOf = memoize((prototype: object) =>
  CACHE_KEYS.flatMap(key => decoratedMethodsOf(prototype, key)),
);

// A repository's own methods may use its datasource or its model directly.
const wrapAllMethods = memoize((leaf: object) => wrapMethods(leaf, methodsOf));

const wrapCachedMethods = memoize((leaf: object) =>
  wrapMethods(leaf, prototype =>
    methodsOf(prototype).filter(name => cachedMethodsOf(leaf).includes(name)),
  ),
);

/** The wrappers stay, and pass the calls of an unmarked instance straight on. */
function wrapMethods(
  leaf: object,
  namesOf: (prototype: object) => string[],
): true {
  for (const prototype of chainOf(leaf)) {
    // These return to their request by themselves, and may begin a transaction.
    const transactional = decoratedMethodsOf(prototype, TRANSACTIONAL_KEY);
    for (const name of namesOf(prototype)) {
      if (!transactional.includes(name)) wrapOnce(prototype, name, resuming);
    }
  }
  return true;
}

function resuming(original: Function): Function {
  return function (this: Marked | undefined, ...args: unknown[]): unknown {
    const request = this?.[REQUEST];
    if (!request) return original.apply(this, args);
    const work = (): unknown => original.apply(this, args);
    return resumeRequest({request, instance: this}, work);
  };
}

function wrapOnce(
  holder: object,
  name: string,
  wrap: (original: Function) => Function,
): void {
  const descriptor = Object.getOwnPropertyDescriptor(holder, name)!;
  const {value: original, configurable} = descriptor;
  if (typeof original !== 'function' || !configurable) return;
  if (wrappers.has(original)) return;
  // The wrapper inherits what was put on the method, such as a test's stub has.
  const wrapper = Object.setPrototypeOf(wrap(original), original);
  Object.defineProperty(wrapper, 'toString', {value: () => String(original)});
  wrappers.add(wrapper);
  wrapMethod(holder, name, () => wrapper, descriptor);
}

/** An object and its prototypes, without the one that all objects have. */
function chainOf(object: object): object[] {
  const base: object | null = Object.getPrototypeOf(object);
  return base ? [object, ...chainOf(base)] : [];
}

function methodsOf(prototype: object): string[] {
  return Object.entries(Object.getOwnPropertyDescriptors(prototype))
    .filter(([, {value}]) => typeof value === 'function')
    .map(([name]) => name)
    .filter(name => name !== 'constructor');
}

function decoratedMethodsOf(prototype: object, key: string): string[] {
  const all = MetadataInspector.getAllMethodMetadata(key, prototype);
  return Object.keys(all ?? {});
}
