// The juggler and its drivers use callbacks, which run in the async context of
// whoever opened the connection. This file restores the caller's async context.
import {AsyncResource} from 'node:async_hooks';
import {join} from 'node:path';
import {unexpectedMember, warnOfUnexpectedMember} from '../libraries';
import {Callback, DataSource} from './juggler';
import {forAnyRequest} from './request-work';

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
  attach(...args: unknown[]): unknown;
}

type QueuedCall = ArrayLike<unknown> & {callee: Function};

/** Hears of each call on any datasource. */
export interface UsageListener {
  /** While no listener listens, the patches pass each call straight on. */
  isListening(): boolean;
  used(dataSource: DataSource): void;
}

const JUGGLER = 'loopback-datasource-juggler';
const listeners: UsageListener[] = [];
/** The juggler's datasource prototypes and models that are patched. */
const patched = new WeakSet<object>();
let areObserversReadable: boolean | undefined;

/** Binds a function to the current async context. `AsyncResource.bind` is slower on Node 20. */
export function inThisContext<A extends unknown[], R>(
  work: (...args: A) => R,
): (...args: A) => R {
  const resource = new AsyncResource('Loopwire');
  return function (this: unknown, ...args) {
    return resource.runInAsyncScope(() => work.apply(this, args));
  };
}

export function areDataSourcesWatched(): boolean {
  return listeners.some(listener => listener.isListening());
}

/** The datasource prototype of each loaded copy of the juggler, as after `npm link`. */
export function loadedJugglers(): object[] {
  const file = join(JUGGLER, 'lib', 'datasource.js');
  return Object.keys(require.cache)
    .filter(path => path.endsWith(file))
    .flatMap(path => require.cache[path]?.exports.DataSource?.prototype ?? []);
}

/**
 * Tells `listener` of each call on any datasource of the same copy of the juggler
 * as `sample`. The call then also keeps its async context while the datasource
 * connects, and through its model's operation hooks. An application may make a
 * datasource anywhere, so this patches the prototype. The patch stays, because
 * another library may have wrapped it in turn.
 */
export function watchDataSources(
  sample: object,
  listener: UsageListener,
): void {
  if (!listeners.includes(listener)) listeners.push(listener);
  // The juggler's own prototype is the last in the chain that has `ready`.
  let prototype: JugglerDataSource | undefined;
  let each = (sample as JugglerDataSource).origin ?? sample;
  for (; each; each = Object.getPrototypeOf(each)) {
    if (Object.hasOwn(each, 'ready')) prototype = each as JugglerDataSource;
  }
  if (!prototype) {
    throw unexpectedMember({
      library: JUGGLER,
      member: 'DataSource.ready',
      consequence: '"track", "outbox" and @transactional cannot start',
    });
  }
  if (patched.has(prototype)) return;
  patched.add(prototype);
  const {ready} = prototype;
  prototype.ready = function (this: JugglerDataSource, target, args) {
    if (!announce(this)) return ready.call(this, target, args);
    keepContextInHooks(
      typeof target === 'function' ? target : target?.constructor,
    );
    if (this.connected) return ready.call(this, target, args);
    const callee = inThisContext(args.callee as () => unknown);
    return ready.call(this, target, Object.assign(Array.from(args), {callee}));
  };
  // A key-value repository never asks `ready`, and nor does a service's proxy.
  for (const name of ['execute', 'attach', 'connect'] as const) {
    const original: Function = prototype[name];
    prototype[name] = function (this: JugglerDataSource, ...args: unknown[]) {
      // A connector may call `connect` before the datasource is complete.
      if ('DataAccessObject' in this) announce(this);
      return original.apply(this, args);
    };
  }
}

/** Tells the active listeners that a datasource is used. Gives whether there are any. */
function announce(source: JugglerDataSource): boolean {
  let isHeard = false;
  for (const listener of listeners) {
    if (!listener.isListening()) continue;
    isHeard = true;
    if (source.connector) listener.used(source.origin ?? source);
  }
  return isHeard;
}

function keepContextInHooks(target: object | undefined): void {
  if (!target || patched.has(target)) return;
  patched.add(target);
  const model = target as Observable;
  if (!model.observe || !canReadObservers(model)) return;
  const notify = model.notifyObserversOf!;
  model.notifyObserversOf = function (this: Observable, hook, ...rest) {
    const observers = this._observers?.[hook];
    if (!observers?.length || !areDataSourcesWatched()) {
      return notify.call(this, hook, ...rest);
    }
    const bound = observers.map((observer): Observer => (context, next) => {
      // An observer that returns a promise keeps the async context by itself.
      const done = observer.length > 1 ? inThisContext(next) : next;
      return forAnyRequest(() => observer(context, done));
    });
    const view = Object.create(this, {_observers: {value: {[hook]: bound}}});
    return notify.call(view, hook, ...rest);
  };
  keepContextInHooks(model.base);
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
  areObserversReadable =
    probe._observers?.probe?.length === 1 && !!model.notifyObserversOf;
  if (!areObserversReadable) {
    warnOfUnexpectedMember({
      library: JUGGLER,
      member: 'Model._observers or notifyObserversOf',
      consequence:
        'an operation hook must return a promise, and not take a callback, to stay in its transaction and its cache entry',
    });
  }
  return areObserversReadable;
}
