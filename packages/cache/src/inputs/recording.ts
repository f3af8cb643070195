import {
  Binding,
  BindingScope,
  BindingType,
  Context,
  Injection,
  tryWithFinally,
} from '@loopback/core';
import {listenToStorages} from '@loopwire/core/async';
import {hasConnector} from '@loopwire/core/data';
import {
  hasLookupTap,
  injectionsOf,
  memoize,
  ResolutionObserver,
  tapLookups,
} from '@loopwire/core/loopback';
import {isShared, requestContextOf} from './contexts';
import {BINDING_KEYS, isRequestKey, isUncountedKey, SHAPE} from './names';
import {inputsInStore} from './storages';
import {ReadObserver, readsOf, RequestReads} from './request-reads';
import {tapRequest} from './taps/request.tap';
import {Read, valueOf} from './values';

/** Calls `onRead` with each input that a request's code reads, until `stop()`. */
export class Recording implements ReadObserver {
  /** The binding that gave each object that was resolved. */
  readonly sources = new Map<unknown, Readonly<Binding>>();
  private readonly reads: RequestReads;
  private readonly stopListening: () => void;
  /** The keys of the bindings that are being resolved, outermost first. */
  private via: readonly string[] = [];
  /** The keys of the providers and factories that have not finished. */
  private providers: readonly string[] = [];
  private lastName?: string;
  private watchesRequest = false;

  constructor(
    private readonly context: Context,
    private readonly onRead: (read: Read) => void,
    readonly buildsController = false,
  ) {
    this.reads = readsOf(context);
    tapContexts(context, this.reads);
    this.reads.add(this);
    this.stopListening = listenToStorages((storage, store) => {
      this.reads.guard(() => {
        for (const input of inputsInStore(storage, store))
          this.report(...input);
      });
    });
  }

  /** Watches the request object too, which costs more than its bindings do. */
  watchRequest(): this {
    if (this.watchesRequest) return this;
    this.watchesRequest = true;
    const http = requestContextOf(this.context);
    if (http) this.reads.guard(() => tapRequest(http, this.reads));
    return this;
  }

  stop(): void {
    this.reads.remove(this);
    this.stopListening();
  }

  /** Runs `work`, and stops when it has ended. */
  during<T>(work: () => T | PromiseLike<T>): T | PromiseLike<T> {
    return tryWithFinally(work, () => this.stop());
  }

  /** Stops when a resolution ends, and then hands its value to `use`. */
  untilResolved(use: (value: unknown) => void): ResolutionObserver {
    const resolved = (value: unknown): void => {
      this.stop();
      this.reads.guard(() => use(value));
    };
    return {resolved, failed: () => this.stop()};
  }

  read(name: string): void {
    // Skip repeats: LoopBack looks a key up several times to resolve it once.
    if (
      name === this.lastName &&
      (name === SHAPE || name.startsWith('binding'))
    )
      return;
    this.lastName = name;
    // A storage is heard directly, because its value depends on where it is read.
    if (name.startsWith('storage:')) return;
    this.report(name, valueOf(name, this.context));
  }

  /** Code that holds the request can test for a missing property, so the names count. */
  readShape(): void {
    this.reads.guard(() => this.read(SHAPE));
  }

  resolving(binding: Readonly<Binding>): (value: unknown) => void {
    if (mayReachRequest(binding)) this.watchRequest();
    const {via} = this;
    const {key, type} = binding;
    this.via = [...via, key];
    const computes =
      type === BindingType.PROVIDER || type === BindingType.DYNAMIC_VALUE;
    if (computes) this.providers = [...this.providers, key];
    if (isHandedContext(binding)) this.readShape();
    const end = (value?: unknown): void => {
      if (computes)
        this.providers = this.providers.filter(each => each !== key);
      // An alias or a provider may hand on what another binding gave.
      if (Object(value) === value && !this.sources.has(value)) {
        this.sources.set(value, binding);
      }
    };
    return value => {
      this.via = via;
      this.lastName = undefined;
      // An async provider may read more after an `await`.
      if (value instanceof Promise) value.then(end, () => end());
      else end(value);
    };
  }

  private report(name: string, value: unknown): void {
    this.onRead({name, value, via: this.via, provider: this.providers.at(-1)});
  }
}

/** Reports each key that is looked up in a request's contexts, bound or not. */
function tapContexts(context: Context, reads: RequestReads): void {
  for (let each = context; !isShared(each); each = each.parent!) {
    if (hasLookupTap(each)) return;
    tapLookups(each, key => {
      if (!reads.isObserved) return;
      const name = reads.guard(() => inputOfLookup(key));
      if (name) reads.read(name);
    });
  }
}

function inputOfLookup(key: string | undefined): string | undefined {
  if (key === undefined) return BINDING_KEYS;
  if (isRequestKey(key)) return SHAPE;
  return isUncountedKey(key) ? undefined : `binding:${key}`;
}

/** Whether resolving a binding may run code that can read the request object. */
export function mayReachRequest(binding: Readonly<Binding>): boolean {
  const {source, scope, key} = binding;
  switch (source?.type) {
    case BindingType.ALIAS:
      return false;
    case BindingType.CONSTANT:
      return isUncountedKey(key) || mayHoldRequest(source.value);
    case BindingType.CLASS:
      if (scope === BindingScope.SINGLETON) return false;
      return scope !== BindingScope.TRANSIENT || injectsContext(source.value);
    default:
      return scope !== BindingScope.SINGLETON;
  }
}

/** Whether a binding's code is handed the context, from which it can take the request. */
export function isHandedContext({source, scope}: Readonly<Binding>): boolean {
  if (!source || scope === BindingScope.SINGLETON) return false;
  const {type, value} = source;
  if (type === BindingType.CONSTANT || type === BindingType.ALIAS) return false;
  return type === BindingType.DYNAMIC_VALUE || injectsContext(value);
}

function mayHoldRequest(value: unknown): boolean {
  return Object(value) === value && !hasConnector(value);
}

/** The decorators whose injections look bindings up, which the cache sees. */
const BY_KEY = /^@(?:inject(?:\.[gs]etter)?|repository|service|config|cache)$/;

/** Whether an injection is a custom one, which is handed the whole context. */
export function isCustom(injection?: Readonly<Injection>): boolean {
  return (
    !!injection?.resolve && !BY_KEY.test(injection.metadata.decorator ?? '')
  );
}

export const injectsContext = memoize((type: Function) =>
  injectionsOf(type).some(isCustom),
);
