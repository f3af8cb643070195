import {Binding, Context} from '@loopback/core';
import {untapMissingProperties} from '@loopwire/core/http';
import {ownContexts, requestContextOf} from './contexts';

/** Hears, by an input's name, what is read from a request. */
export interface ReadObserver {
  read(name: string): void;
  /**
   * Hears of a read that the cache itself caused. The cache may have run a getter of
   * the application's that remembers its answer, and so will not read again.
   */
  readByCache?(name: string): void;
  /** Hears that a binding is being resolved. Gives a listener for its value. */
  resolving?(binding: Readonly<Binding>): (value: unknown) => void;
  /** Whether it watches the making of a cached controller or service. */
  readonly buildsCachedInstance?: boolean;
}

const byRequest = new WeakMap<object, RequestReads>();
/** How many calls of `unobserved` are on the stack. */
let unobservedDepth = 0;

/** Runs the cache's own code, whose reads of a request are not inputs. */
export function unobserved<T>(work: () => T): T {
  unobservedDepth++;
  try {
    return work();
  } finally {
    unobservedDepth--;
  }
}

/**
 * Tells observers of each read from one request. An observer hears of all reads
 * while it is added, whoever makes them, because connection pools lose the async
 * context. That is safe: a needless input only makes an entry less shared.
 */
export class RequestReads {
  /** The count over all requests. At 0, resolving a binding skips the look-up. */
  static observers = 0;

  observers: readonly ReadObserver[] = [];
  /** Is above 0 while a cached route's method is running. */
  inMethod = 0;

  constructor(private readonly request: object) {}

  get isListening(): boolean {
    return this.observers.length > 0;
  }

  get isObserved(): boolean {
    return unobservedDepth === 0 && this.observers.length > 0;
  }

  add(observer: ReadObserver): void {
    this.observers = [...this.observers, observer];
    RequestReads.observers++;
  }

  remove(observer: ReadObserver): void {
    if (!this.observers.includes(observer)) return;
    this.observers = this.observers.filter(each => each !== observer);
    RequestReads.observers--;
    if (this.observers.length === 0) untapMissingProperties(this.request);
  }

  read(name: string): void {
    if (unobservedDepth > 0)
      return this.observers.forEach(each => each.readByCache?.(name));
    if (this.observers.length > 0) this.assumeRead(name);
  }

  readPeer(key: string): void {
    this.read(`socket:${key}`);
  }

  /** Reports a read even from inside `unobserved`. */
  assumeRead(name: string): void {
    unobserved(() => this.observers.forEach(each => each.read(name)));
  }
}

export function readsOfRequest(request: object): RequestReads {
  let reads = byRequest.get(request);
  if (!reads) byRequest.set(request, (reads = new RequestReads(request)));
  return reads;
}

/** Outside HTTP, as for a subscriber, the outermost context is the request. */
export function readsOf(context: Context): RequestReads {
  return readsOfRequest(requestOf(context));
}

export function observedReadsOf(context: Context): RequestReads | undefined {
  if (RequestReads.observers === 0) return undefined;
  const reads = byRequest.get(requestOf(context));
  return reads?.isObserved ? reads : undefined;
}

function requestOf(context: Context): object {
  return (
    requestContextOf(context)?.request ?? ownContexts(context).at(-1) ?? context
  );
}
