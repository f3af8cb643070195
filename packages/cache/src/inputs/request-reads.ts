import {Binding, Context} from '@loopback/core';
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
  /** Whether it watches the making of a cached route's controller. */
  readonly buildsController?: boolean;
}

const byRequest = new WeakMap<object, RequestReads>();
/** How many calls of `unobserved` are on the stack. */
let unobservedDepth = 0;
let isSilent = false;
let requestCount = 0;

/** Runs the cache's own code, whose reads of a request are not inputs. */
export function unobserved<T>(work: () => T): T {
  unobservedDepth++;
  try {
    return work();
  } finally {
    unobservedDepth--;
  }
}

export function isUnobserved(): boolean {
  return unobservedDepth > 0;
}

/** Observes again inside `unobserved`, until the function that it gives is called. */
export function resumeObserving(): () => void {
  const [depth, wasSilent] = [unobservedDepth, isSilent];
  [unobservedDepth, isSilent] = [0, false];
  return () => void ([unobservedDepth, isSilent] = [depth, wasSilent]);
}

/** As `unobserved`, and `readByCache` does not hear of the reads either. */
export function silently<T>(work: () => T): T {
  const wasSilent = isSilent;
  isSilent = true;
  try {
    return unobserved(work);
  } finally {
    isSilent = wasSilent;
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

  /** Tells this request from all others in the process. */
  readonly serial = ++requestCount;
  observers: readonly ReadObserver[] = [];
  /** The calls whose key was widened to the whole request. */
  widenedCalls?: Set<string>;
  /** An error in watching the request. An input may be missed, so nothing is cached. */
  failure?: {error: unknown};
  /** Is above 0 while a cached route's method is running. */
  inMethod = 0;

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
  }

  read(name: string): void {
    if (isSilent) return;
    if (unobservedDepth > 0)
      return this.observers.forEach(each => each.readByCache?.(name));
    if (this.observers.length > 0) this.assumeRead(name);
  }

  readPeer(key: string): void {
    this.read(`socket:${key}`);
  }

  /** Reports a read even from inside `unobserved`. */
  assumeRead(name: string): void {
    this.guard(() => this.observers.forEach(each => each.read(name)));
  }

  /** Runs the cache's own code inside the application's, which it must not fail. */
  guard<T>(work: () => T): T | undefined {
    try {
      return unobserved(work);
    } catch (error) {
      this.failure ??= {error};
    }
  }
}

export function readsOfRequest(request: object): RequestReads {
  let reads = byRequest.get(request);
  if (!reads) byRequest.set(request, (reads = new RequestReads()));
  return reads;
}

/** Outside HTTP, as for a subscriber, the outermost context is the request. */
export function readsOf(context: Context): RequestReads {
  return readsOfRequest(requestKeyOf(context));
}

/** What went wrong in watching a request, if anything has. */
export function failureOf(context: Context): RequestReads['failure'] {
  return byRequest.get(requestKeyOf(context))?.failure;
}

export function observedReadsOf(context: Context): RequestReads | undefined {
  if (RequestReads.observers === 0) return undefined;
  const reads = byRequest.get(requestKeyOf(context));
  return reads?.isObserved ? reads : undefined;
}

function requestKeyOf(context: Context): object {
  return (
    requestContextOf(context)?.request ?? ownContexts(context).at(-1) ?? context
  );
}
