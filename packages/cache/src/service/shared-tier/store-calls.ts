// A store may keep its records through a repository. Were those writes tracked,
// each would invalidate, which is a write to the store again.
import {outsideUnitOfWork} from '@loopwire/core/internal';
import {AsyncLocalStorage} from 'node:async_hooks';
import type {CacheStore} from '../../stores/types';

let calls: AsyncLocalStorage<{open: boolean}> | undefined;

/** Until this is called, a store's calls cost nothing more. */
export function distinguishStoreCalls(): void {
  calls ??= new AsyncLocalStorage();
}

export function isStoreCall(): boolean {
  return calls?.getStore()?.open ?? false;
}

export function markingCalls(store: CacheStore): CacheStore {
  return new Proxy(store, {
    get(target, name): unknown {
      const member: unknown = Reflect.get(target, name);
      if (typeof member !== 'function') return member;
      // Nor is what it keeps a part of the caller's transaction.
      return (...args: unknown[]) =>
        outsideUnitOfWork(() => marked(() => member.apply(target, args)));
    },
  });
}

function marked(work: () => unknown): unknown {
  if (!calls) return work();
  // A connection that it opens keeps its context, and may serve others later.
  const call = {open: true};
  const close = (): boolean => (call.open = false);
  const result = calls.run(call, work);
  Promise.resolve(result).then(close, close);
  return result;
}
