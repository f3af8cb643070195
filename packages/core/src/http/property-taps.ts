// General ways to see which properties of an object are read.
import {isFrameworkSymbol} from './added-keys';

const proxies = new WeakSet<object>();
/** Marks our getters. Adding each to a `WeakSet` would cost more than making it. */
const WATCHES = Symbol('loopwire.watches');

/**
 * Gives a view of `target` that reports each key that is read. When the keys are
 * listed, or a symbol is read, it calls `report` without one.
 */
export function watchKeys<T extends object>(
  target: T,
  report: (key?: string) => void,
): T {
  if (proxies.has(target)) return target;
  const proxy = new Proxy<T>(target, new KeyTraps(report));
  proxies.add(proxy);
  return proxy;
}

class KeyTraps implements ProxyHandler<object> {
  constructor(private readonly report: (key?: string) => void) {}

  get(target: object, key: string | symbol): unknown {
    this.note(target, key);
    return Reflect.get(target, key);
  }

  /** Reports a write too, so that the listener can notice the changed value. */
  set(target: object, key: string | symbol, value: unknown): boolean {
    this.note(target, key);
    return Reflect.set(target, key, value);
  }

  has(target: object, key: string | symbol): boolean {
    this.note(target, key);
    return key in target;
  }

  getOwnPropertyDescriptor(
    target: object,
    key: string | symbol,
  ): PropertyDescriptor | undefined {
    this.note(target, key);
    return Reflect.getOwnPropertyDescriptor(target, key);
  }

  ownKeys(target: object): (string | symbol)[] {
    this.report();
    return Reflect.ownKeys(target);
  }

  private note(target: object, key: string | symbol): void {
    if (typeof key === 'symbol') {
      if (!isFrameworkSymbol(key)) this.report();
    } else if (key !== 'then' && key !== 'toJSON') {
      const isMethod =
        !Object.hasOwn(target, key) &&
        typeof Reflect.get(target, key) === 'function';
      if (!isMethod) this.report(key);
    }
  }
}

/** Whether `watchKeys` made this object. */
export function isWatchedView(value: object): boolean {
  return proxies.has(value);
}

/** Whether `watchProperty` made this getter. */
export function isWatchedGetter(get: Function | undefined): boolean {
  return !!get && WATCHES in get;
}

/**
 * Passes each read of a property, own or inherited, through `onRead`. A property
 * that is watched already is left alone, unless `again`. Gives `false` for one that
 * is not configurable, and so cannot be watched.
 */
export function watchProperty(
  target: object,
  key: string | symbol,
  onRead: (value: unknown) => unknown,
  again = false,
): boolean {
  const own = Object.getOwnPropertyDescriptor(target, key);
  if (own?.configurable === false) return false;
  if (!again && isWatchedGetter(own?.get)) return true;
  const isData = own && 'value' in own;
  const {get, set} = isData
    ? accessorsOfValue(own.value, onRead)
    : accessorsOfGetter(target, key, own, onRead);
  get[WATCHES] = true;
  Object.defineProperty(target, key, {
    get,
    set,
    configurable: true,
    enumerable: own?.enumerable ?? false,
  });
  return true;
}

interface Accessors {
  get: (() => unknown) & {[WATCHES]?: true};
  set: (value: unknown) => void;
}

/**
 * V8 keeps accessors until its next full collection. These must therefore not refer
 * to their object, or each watched request would stay in memory for that long.
 */
function accessorsOfValue(
  value: unknown,
  onRead: (value: unknown) => unknown,
): Accessors {
  return {get: () => onRead(value), set: next => (value = next)};
}

function accessorsOfGetter(
  target: object,
  key: string | symbol,
  own: PropertyDescriptor | undefined,
  onRead: (value: unknown) => unknown,
): Accessors {
  let read = (): unknown =>
    own
      ? own.get?.call(target)
      : Reflect.get(Object.getPrototypeOf(target), key, target);
  return {
    get: () => onRead(read()),
    set: own?.set ?? (value => (read = () => value)),
  };
}

/**
 * Gives accessors that pass each read of an inherited property through `around`.
 * Objects that share accessors can share a hidden class, whereas a class for
 * each request or socket would slow Node's HTTP code for all of them.
 */
export function sharedAccessors(
  keys: string[],
  around: (read: () => unknown, target: object, key: string) => unknown,
): Map<string, PropertyDescriptor> {
  const accessorsOf = (key: string): PropertyDescriptor => {
    const assigned = new WeakMap<object, unknown>();
    function get(this: object): unknown {
      const read = (): unknown =>
        assigned.has(this)
          ? assigned.get(this)
          : Reflect.get(Object.getPrototypeOf(this), key, this);
      return around(read, this, key);
    }
    function set(this: object, value: unknown): void {
      assigned.set(this, value);
    }
    return {get, set, configurable: true};
  };
  return new Map(keys.map(key => [key, accessorsOf(key)]));
}
