// A call finds its transaction and its cache entry by the async context. A library
// that keeps callbacks, such as a queue or an emitter, may lose that context, or
// run a callback in another request's. So each method of a repository that was
// made for a request first restores that request's async context. A message counts
// as a request.
import {openUnitOfWork} from '../service/unit-of-work';

/** The LoopBack context of one request or message. */
export interface RequestLike {
  readonly parent?: RequestLike;
}

/** A call to a method of an instance that was made for a request. */
export interface OwnedCall {
  request: RequestLike;
  instance: object;
  /** `Class.method`, if the method is `@transactional`. */
  transactional?: string;
}

/** Knows the transactions of each request. The models package provides it. */
export interface RequestTransactions {
  /** Runs all the work of a request, so that it can be told from another's. */
  handle<T>(request: RequestLike, work: () => Promise<T>): Promise<T>;
  /** Runs a call in its request's transaction, or outside any other's. */
  resume<T>(call: OwnedCall, work: () => T): T;
  /** Runs work whose calls all go by the async context. */
  share<T>(work: () => T): T;
}

/** Knows the cache entries that each request is building. */
export interface RequestLoads {
  /** `hasJoined` says that the call was moved into a transaction. */
  resume<T>(request: RequestLike, hasJoined: boolean, work: () => T): T;
}

const IS_HANDLED = Symbol('loopwire.isHandled');

type Followed = RequestLike & {
  [IS_HANDLED]?: boolean;
  responseFinished?: boolean;
};

let transactions: RequestTransactions | undefined;
let areFollowed = false;

/** A cache is in here only while it has a load under way. */
export const loadingCaches = new Set<RequestLoads>();

export function setRequestTransactions(given: RequestTransactions): void {
  transactions = given;
}

export function startFollowingRequests(): void {
  areFollowed = true;
}

/** It is false in a process that has neither `track` nor `@transactional`. */
export function areRequestsFollowed(): boolean {
  return areFollowed;
}

/** Runs all the work of an HTTP request. */
export function handleRequest<T>(
  request: RequestLike,
  work: () => Promise<T>,
): Promise<T> {
  // A request that a method makes in process is a part of its transaction.
  if (!transactions || openUnitOfWork()) return work();
  return transactions.handle(request, work);
}

/** Runs all the work of a message. */
export function handleMessage<T>(
  message: Followed,
  work: () => Promise<T>,
): Promise<T> {
  if (!areFollowed) return work();
  Object.defineProperty(message, IS_HANDLED, {value: true, writable: true});
  const handled = transactions ? transactions.handle(message, work) : work();
  return handled.finally(() => (message[IS_HANDLED] = false));
}

/** Whether a request is known not to have ended. */
export function isUnderWay(request: Followed): boolean {
  return request[IS_HANDLED] ?? request.responseFinished === false;
}

/** Runs a call in the transaction of its request, and for that request's entries. */
export function resumeRequest<T>(call: OwnedCall, work: () => T): T {
  if (loadingCaches.size > 0) work = forLoads(call.request, work);
  return transactions ? transactions.resume(call, work) : work();
}

function forLoads<T>(request: RequestLike, work: () => T): () => T {
  const before = openUnitOfWork();
  for (const cache of loadingCaches) {
    const inner = work;
    work = () => {
      const unit = openUnitOfWork();
      return cache.resume(request, !!unit && unit !== before, inner);
    };
  }
  return work;
}

/**
 * Runs a model's operation hooks. They serve all requests, but often use the
 * repositories of the one that happened to define the model.
 */
export function forAnyRequest<T>(work: () => T): T {
  return transactions ? transactions.share(work) : work();
}
