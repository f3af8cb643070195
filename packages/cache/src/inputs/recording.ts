import {
  Binding,
  BindingScope,
  BindingType,
  Context,
  tryWithFinally,
} from '@loopback/core';
import {hasConnector} from '@loopwire/core/data';
import {
  hasLookupTap,
  injectionsOf,
  memoize,
  ResolutionObserver,
  tapLookups,
} from '@loopwire/core/loopback';
import {isShared, requestContextOf} from './contexts';
import {BINDING_KEYS, isUncountedKey} from './names';
import {ReadObserver, readsOf, RequestReads, unobserved} from './request-reads';
import {tapRequest} from './taps/request.tap';
import {Read, valueOf} from './values';

/** Calls `onRead` with each input that a request's code reads, until `stop()`. */
export class Recording implements ReadObserver {
  private readonly reads: RequestReads;
  /** The keys of the bindings that are being resolved, outermost first. */
  private via: readonly string[] = [];
  /** The keys of the providers and factories that have not finished. */
  private providers: readonly string[] = [];
  private lastName?: string;
  private watchesRequest = false;

  constructor(
    private readonly context: Context,
    private readonly onRead: (read: Read) => void,
    readonly buildsCachedInstance = false,
  ) {
    this.reads = readsOf(context);
    tapContexts(context, this.reads);
    this.reads.add(this);
  }

  /** Watches the request object too, which costs more than its bindings do. */
  watchRequest(): this {
    if (this.watchesRequest) return this;
    this.watchesRequest = true;
    const http = requestContextOf(this.context);
    if (http) unobserved(() => tapRequest(http, this.reads));
    return this;
  }

  stop(): void {
    this.reads.remove(this);
  }

  /** Runs `work`, and stops when it has ended. */
  during<T>(work: () => T | PromiseLike<T>): T | PromiseLike<T> {
    return tryWithFinally(work, () => this.stop());
  }

  /** Stops when a resolution ends, and then hands its value to `use`. */
  untilResolved(use: (value: unknown) => void): ResolutionObserver {
    const resolved = (value: unknown): void => {
      this.stop();
      use(value);
    };
    return {resolved, failed: () => this.stop()};
  }

  read(name: string): void {
    // Skip repeats: LoopBack looks a key up several times to resolve it once.
    if (name === this.lastName && name.startsWith('binding')) return;
    this.lastName = name;
    const value = valueOf(name, this.context);
    this.onRead({name, value, via: this.via, provider: this.providers.at(-1)});
  }

  resolving(binding: Readonly<Binding>): (value: unknown) => void {
    if (mayReachRequest(binding)) this.watchRequest();
    const {via} = this;
    const {key, type} = binding;
    this.via = [...via, key];
    const computes =
      type === BindingType.PROVIDER || type === BindingType.DYNAMIC_VALUE;
    if (computes) this.providers = [...this.providers, key];
    const forget = (): void => {
      this.providers = this.providers.filter(each => each !== key);
    };
    return value => {
      this.via = via;
      this.lastName = undefined;
      if (!computes) return;
      // An async provider may read more after an `await`.
      if (value instanceof Promise) value.then(forget, forget);
      else forget();
    };
  }
}

/** Reports each key that is looked up in a request's contexts, bound or not. */
function tapContexts(context: Context, reads: RequestReads): void {
  for (let each = context; !isShared(each); each = each.parent!) {
    if (hasLookupTap(each)) return;
    tapLookups(each, key => {
      if (key === undefined) reads.read(BINDING_KEYS);
      else if (reads.isObserved && !isUncountedKey(key)) {
        reads.read(`binding:${key}`);
      }
    });
  }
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

function mayHoldRequest(value: unknown): boolean {
  return Object(value) === value && !hasConnector(value);
}

/** The decorators whose injections look bindings up, which the cache sees. */
const BY_KEY = /^@(?:inject(?:\.[gs]etter)?|repository|service|config|cache)$/;

/** Whether a class has a custom injection, which is handed the whole context. */
export const injectsContext = memoize((type: Function) =>
  injectionsOf(type).some(
    ({resolve, metadata}) => resolve && !BY_KEY.test(metadata.decorator ?? ''),
  ),
);
