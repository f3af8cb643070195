// LoopBack has no hook around the resolution of a binding, so this file wraps
// `Binding.prototype.getValue`, and is the only one that does. It also wraps
// `Context.prototype.add`, to find bindings from other copies of LoopBack.
import {
  Application,
  Binding,
  BindingScope,
  BindingType,
  Context,
  isPromiseLike,
  ResolutionOptions,
} from '@loopback/core';
import {baseClassOf, withCreatedServers} from './private-members';

/**
 * Called before each resolution in an application, so it must be cheap. It
 * gives an observer if it wants to know the outcome.
 */
export type ResolutionListener = (
  binding: Readonly<Binding>,
  context: Context,
) => ResolutionObserver | undefined;

/** Follows a resolution. It can neither change the value nor hide it from others. */
export interface ResolutionObserver {
  /** `getValue` has returned a value or a promise, or has thrown. */
  returned?(result: unknown): void;
  /** The value is there. Whoever asked for it waits for a promise that this gives. */
  resolved?(
    value: unknown,
    binding: Readonly<Binding>,
    context: Context,
  ): unknown;
  failed?(): void;
}

/** Holds the prototype's method as it was when last known to call our wrapper. */
const WRAPPED = Symbol('loopwire.resolutionHook');

type Marked = {[WRAPPED]?: Function};
type GetValue = (context: Context, options?: ResolutionOptions) => unknown;

// A re-export compiles to a getter, and these are read in each resolution.
const {CONSTANT} = BindingType;
const {TRANSIENT} = BindingScope;

const listenersOf = new WeakMap<Context, ResolutionListener[]>();
const unwrappers = new Set<() => void>();
let applicationCount = 0;
// A stopped application can still serve a mounted handler or a script, and then
// needs the hook. So it is removed only when the last one is garbage collected.
const applications = new FinalizationRegistry(() => {
  if (--applicationCount === 0) unwrappers.forEach(unwrap => unwrap());
});

/** Tells `listener` of each resolution in an application, or a context below it. */
export function listenToResolutions(
  app: Application,
  listener: ResolutionListener,
): void {
  const wrapCopies = (): void => withCreatedServers(app).forEach(wrapCopiesIn);
  if (!listenersOf.has(app)) {
    applicationCount++;
    applications.register(app.on('starting', wrapCopies), undefined);
  }
  listenersOf.set(app, [...(listenersOf.get(app) ?? []), listener]);
  wrapCopies();
}

/** Wraps each copy of LoopBack that made a context, its parents or their bindings. */
function wrapCopiesIn(context: Context): void {
  for (let each: Context | undefined = context; each; each = each.parent) {
    if (!(each as Marked)[WRAPPED]) wrap(each, 'add', wrapAdd);
  }
  context.find().forEach(wrapCopyOf);
}

/** Another library may have wrapped our wrapper since, or removed it with its own. */
function wrapCopyOf(binding: Readonly<Binding> & Marked): void {
  if (binding[WRAPPED] === binding.getValue) return;
  const type = baseClassOf(binding);
  if (binding[WRAPPED] && reachesOurWrapper(new type('sample') as Binding)) {
    type.prototype[WRAPPED] = type.prototype.getValue;
  } else wrap(binding, 'getValue', wrapGetValue);
}

function reachesOurWrapper(sample: Binding): boolean {
  let heard = false;
  const context = new Context();
  listenersOf.set(context, [() => void (heard = true)]);
  void sample.to(0).getValue(context);
  return heard;
}

function wrap<F>(
  instance: object,
  method: string,
  createWrapper: (original: F) => F,
): void {
  const {prototype} = baseClassOf(instance);
  // A test's stand-in for a binding belongs to no copy of LoopBack.
  if (!Object.hasOwn(prototype, method)) return;
  const original: F = prototype[method];
  const value = (prototype[method] = createWrapper(original));
  const mark = {value, configurable: true, writable: true};
  Object.defineProperty(prototype, WRAPPED, mark);
  unwrappers.add(function unwrap() {
    // If another library has wrapped ours, removing ours would remove theirs too.
    if (prototype[method] !== value) return;
    prototype[method] = original;
    delete prototype[WRAPPED];
    unwrappers.delete(unwrap);
  });
}

function wrapAdd(add: Context['add']): Context['add'] {
  return function (this: Context, binding: Binding & Marked) {
    if (binding[WRAPPED] !== binding.getValue && isListenedTo(this)) {
      wrapCopyOf(binding);
    }
    return add.call(this, binding);
  };
}

function isListenedTo(context?: Context): boolean {
  return (
    !!context && (listenersOf.has(context) || isListenedTo(context.parent))
  );
}

function wrapGetValue(getValue: GetValue): GetValue {
  // Only LoopBack's own method may be skipped below, never another library's
  // wrapper. Unlike a `function`, a class's method has no `prototype`.
  const isStock = getValue.name === 'getValue' && !getValue.prototype;
  return function (this: Binding, context, options) {
    let isListened = false;
    let observers: ResolutionObserver[] | undefined;
    let result: unknown;
    try {
      for (let each: Context | undefined = context; each; each = each.parent) {
        const listeners = listenersOf.get(each);
        if (!listeners) continue;
        isListened = true;
        for (const listener of listeners) {
          const observer = listener(this, context);
          // The last to begin is the first to hear the outcome, as if nested.
          if (observer)
            observers = observers ? [observer, ...observers] : [observer];
        }
      }
      if (isListened && !(context as Marked)[WRAPPED]) wrapCopiesIn(context);
      // Return a constant directly: skipping its resolution session offsets the hook's cost.
      result =
        isListened && isStock && isPlainConstant(this, options)
          ? this.source!.value
          : getValue.call(this, context, options);
    } catch (error) {
      for (const observer of observers ?? []) observer.returned?.(undefined);
      for (const observer of observers ?? []) observer.failed?.();
      throw error;
    }
    return observers ? follow(observers, result, this, context) : result;
  };
}

function isPlainConstant(
  {source, scope}: Binding,
  options?: ResolutionOptions,
): boolean {
  return (
    source?.type === CONSTANT &&
    scope === TRANSIENT &&
    !options?.asProxyWithInterceptors
  );
}

/** Tells the observers of the result, and of its value if it is a promise. */
function follow(
  observers: ResolutionObserver[],
  result: unknown,
  binding: Binding,
  context: Context,
): unknown {
  for (const observer of observers) observer.returned?.(result);
  if (!observers.some(observer => observer.resolved)) return result;
  if (!isPromiseLike(result))
    return deliver(observers, result, binding, context);
  return result.then(
    value => deliver(observers, value, binding, context),
    error => {
      for (const observer of observers) observer.failed?.();
      throw error;
    },
  );
}

/** Gives every observer the value, even if one of them throws. */
function deliver(
  observers: ResolutionObserver[],
  value: unknown,
  binding: Binding,
  context: Context,
): unknown {
  let waits: unknown[] | undefined;
  let errors: unknown[] | undefined;
  for (const observer of observers) {
    try {
      const wait = observer.resolved?.(value, binding, context);
      if (isPromiseLike(wait)) (waits ??= []).push(wait);
    } catch (error) {
      (errors ??= []).push(error);
    }
  }
  if (!waits && errors) throw errors[0];
  if (!waits) return value;
  if (errors) waits.push(Promise.reject(errors[0]));
  return Promise.all(waits).then(() => value);
}
