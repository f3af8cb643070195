// The juggler and its drivers use callbacks, which run in the async context of
// whoever opened the connection. These put the caller's back.
import {AsyncResource} from 'node:async_hooks';
import {Callback} from './types';

type Observer = (context: object, next: Callback) => unknown;

interface Observable {
  base?: Observable;
  _observers?: Record<string, Observer[]>;
  notifyObserversOf?(hook: string, ...rest: unknown[]): unknown;
}

interface DataSource {
  connected?: boolean;
  /** Set on the stand-in that `transaction()` gives. */
  origin?: DataSource;
  ready(target: object, args: QueuedCall): boolean;
  execute(...args: unknown[]): unknown;
}

type QueuedCall = ArrayLike<unknown> & {callee: Function};
export type UseListener = (dataSource: object) => void;

const watched = new WeakMap<object, Set<UseListener>>();
const patchedModels = new WeakSet<object>();

/** As `AsyncResource.bind`, which costs several times this on Node 20. */
export function inThisContext<A extends unknown[], R>(
  work: (...args: A) => R,
): (...args: A) => R {
  const resource = new AsyncResource('Loopwire');
  return function (this: unknown, ...args) {
    return resource.runInAsyncScope(() => work.apply(this, args));
  };
}

/**
 * Tells `listener` of each call on any datasource of the same juggler as this
 * one, and keeps the call's context while the datasource connects and through
 * its model's hooks. A datasource may be made anywhere, so this is done on the
 * prototype.
 */
export function watchDataSources(sample: object, listener?: UseListener): void {
  let prototype = sample as DataSource | null;
  while (prototype && !Object.hasOwn(prototype, 'queueInvocation')) {
    prototype = Object.getPrototypeOf(prototype);
  }
  if (!prototype || prototype.origin) return;
  const listeners = watched.get(prototype) ?? patchDataSources(prototype);
  if (listener) listeners.add(listener);
}

function patchDataSources(prototype: DataSource): Set<UseListener> {
  const listeners = new Set<UseListener>();
  watched.set(prototype, listeners);
  const {ready, execute} = prototype;
  const announce = (source: DataSource): void => {
    for (const listener of listeners) listener(source.origin ?? source);
  };
  prototype.ready = function (this: DataSource, target, args) {
    announce(this);
    patchHooks(typeof target === 'function' ? target : target?.constructor);
    if (this.connected) return ready.call(this, target, args);
    const callee = inThisContext(args.callee as () => unknown);
    return ready.call(this, target, Object.assign(Array.from(args), {callee}));
  };
  prototype.execute = function (this: DataSource, ...args) {
    announce(this);
    return execute.apply(this, args);
  };
  return listeners;
}

function patchHooks(target: object | undefined): void {
  if (!target || patchedModels.has(target)) return;
  patchedModels.add(target);
  const model = target as Observable;
  const notify = model.notifyObserversOf;
  if (!notify) return;
  model.notifyObserversOf = function (this: Observable, hook, ...rest) {
    const observers = this._observers?.[hook];
    // One that gives a promise keeps the context by itself.
    if (!observers?.some(observer => observer.length > 1)) {
      return notify.call(this, hook, ...rest);
    }
    const bound = observers.map(
      (observer): Observer =>
        (context, next) =>
          observer(context, inThisContext(next)),
    );
    const view = Object.create(this, {_observers: {value: {[hook]: bound}}});
    return notify.call(view, hook, ...rest);
  };
  patchHooks(model.base);
}

/** Whether a juggler model, or one that it extends, observes this hook. */
export function hasHook(model: object, hook: string): boolean {
  for (let each: Observable | undefined = model; each; each = each.base) {
    if (each._observers?.[hook]?.length) return true;
  }
  return false;
}
