// A store may keep its records through a repository. Query tracking must ignore
// those calls: each write would invalidate, which writes to the store again.
import {createStorage} from '@loopwire/core/async';
import {outsideUnitOfWork} from '@loopwire/core/internal';
import type {AsyncLocalStorage} from 'node:async_hooks';
import type {CacheStore} from '../../stores/types';

let calls: AsyncLocalStorage<{open: boolean}> | undefined;

/** Turns the marking on. It costs an async context, so only tracking asks for it. */
export function distinguishStoreCalls(): void {
  calls ??= createStorage();
}

export function isStoreCall(): boolean {
  return calls?.getStore()?.open ?? false;
}

/** Wraps a store, so that `isStoreCall()` is true inside its methods. */
export function markingCalls(store: CacheStore): CacheStore {
  return new Proxy(store, {
    get(target, name): unknown {
      const member: unknown = Reflect.get(target, name);
      if (typeof member !== 'function') return member;
      // The store's writes must not join the caller's transaction either.
      return (...args: unknown[]) =>
        outsideUnitOfWork(() => marked(() => member.apply(target, args)));
    },
  });
}

function marked(work: () => unknown): unknown {
  if (!calls) return work();
  // The mark ends with the call, because a pooled connection keeps the async
  // context in which it was opened, and serves the application later.
  const call = {open: true};
  const close = (): boolean => (call.open = false);
  const result = calls.run(call, work);
  Promise.resolve(result).then(close, close);
  return result;
}
