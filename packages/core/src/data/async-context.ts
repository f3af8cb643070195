// The juggler and its drivers use callbacks, which run in the async context of
// whoever opened the connection. This file restores the caller's async context.
import {AsyncResource} from 'node:async_hooks';
import {warnOfUnexpectedMember} from '../libraries';
import {Callback, DataSource} from './juggler';

type Observer = (context: object, next: Callback) => unknown;

interface Observable {
  base?: Observable;
  _observers?: Record<string, Observer[]>;
  observe?(hook: string, observer: Observer): void;
  notifyObserversOf?(hook: string, ...rest: unknown[]): unknown;
}

interface JugglerDataSource extends DataSource {
  /** The real datasource, if this is the stand-in that `transaction()` gives. */
  origin?: DataSource;
  ready(target: object, args: QueuedCall): boolean;
  execute(...args: unknown[]): unknown;
}

type QueuedCall = ArrayLike<unknown> & {callee: Function};
type UseListener = (dataSource: DataSource) => void;

const watched = new WeakMap<object, Set<UseListener>>();
const patchedModels = new WeakSet<object>();
let areObserversReadable: boolean | undefined;

/** Does what `AsyncResource.bind` does, which costs several times as much on Node 20. */
export function inThisContext<A extends unknown[], R>(
  work: (...args: A) => R,
): (...args: A) => R {
  const resource = new AsyncResource('Loopwire');
  return function (this: unknown, ...args) {
    return resource.runInAsyncScope(() => work.apply(this, args));
  };
}

/**
 * Tells `listener` of each call on any datasource of the same copy of the juggler
 * as `sample`. The call then also keeps its async context while the datasource
 * connects, and through its model's operation hooks. An application may make a
 * datasource anywhere, so this patches the prototype.
 */
export function watchDataSources(sample: object, listener: UseListener): void {
  let prototype = sample as JugglerDataSource | null;
  while (prototype && !Object.hasOwn(prototype, 'queueInvocation')) {
    prototype = Object.getPrototypeOf(prototype);
  }
  if (!prototype || prototype.origin) return;
  const listeners = watched.get(prototype) ?? patchDataSources(prototype);
  listeners.add(listener);
}

function patchDataSources(prototype: JugglerDataSource): Set<UseListener> {
  const listeners = new Set<UseListener>();
  watched.set(prototype, listeners);
  const {ready, execute} = prototype;
  const announce = (source: JugglerDataSource): void => {
    for (const listener of listeners) listener(source.origin ?? source);
  };
  prototype.ready = function (this: JugglerDataSource, target, args) {
    announce(this);
    patchHooks(typeof target === 'function' ? target : target?.constructor);
    if (this.connected) return ready.call(this, target, args);
    const callee = inThisContext(args.callee as () => unknown);
    return ready.call(this, target, Object.assign(Array.from(args), {callee}));
  };
  prototype.execute = function (this: JugglerDataSource, ...args) {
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
  if (!notify || !canReadObservers(model)) return;
  model.notifyObserversOf = function (this: Observable, hook, ...rest) {
    const observers = this._observers?.[hook];
    // An observer that returns a promise keeps the async context by itself.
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
  if (!canReadObservers(model)) return true;
  for (let each: Observable | undefined = model; each; each = each.base) {
    if (each._observers?.[hook]?.length) return true;
  }
  return false;
}

/** Checks, once, that the juggler keeps its operation hooks in `_observers`. */
function canReadObservers(model: Observable): boolean {
  if (areObserversReadable !== undefined) return areObserversReadable;
  const probe: Observable = {};
  model.observe?.call(probe, 'probe', () => {});
  areObserversReadable = probe._observers?.probe?.length === 1;
  if (!areObserversReadable) {
    warnOfUnexpectedMember({
      library: 'loopback-datasource-juggler',
      member: 'Model._observers',
      consequence:
        'an operation hook must return a promise, and not take a callback, to stay in its transaction and its cache entry',
    });
  }
  return areObserversReadable;
}
