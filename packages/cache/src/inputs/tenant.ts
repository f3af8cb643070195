import {
  BindingKey,
  Context,
  isPromiseLike,
  transformValueOrPromise,
  ValueOrPromise,
} from '@loopback/core';
import {createStorage} from '@loopwire/core/async';
import {bindingOf} from '@loopwire/core/loopback';
import {tenantIdOf, tenantTag} from '../service/dependencies/tenant-tag';
import {isShared} from './contexts';
import {unobserved} from './request-reads';

/** Is bound if the component has the `tenant` option. */
export const TENANTS = BindingKey.create<Tenants>('loopwire.cache.tenants');

/** The storage holds this while the `tenant` function runs. */
const ASKING = Symbol('asking');

/** Finds a request's tenant, and gives its tag to the entries that the request makes. */
export class Tenants {
  private readonly storage = createStorage<string | typeof ASKING>();

  constructor(private readonly ask: (context: Context) => unknown) {}

  /** Gives `undefined` without a tenant, and also if the `tenant` function throws. */
  of(context: Context): ValueOrPromise<string | undefined> {
    // The function may call a cached method, which must not ask again.
    if (isShared(context) || this.storage.getStore() === ASKING)
      return undefined;
    try {
      const answer = unobserved(() =>
        this.storage.run(ASKING, this.ask, context),
      );
      if (!isPromiseLike(answer)) return tenantIdOf(answer);
      return Promise.resolve(answer)
        .then(tenantIdOf)
        .catch(() => undefined);
    } catch {
      return undefined;
    }
  }

  /** Runs `work` for the request's tenant, so that its entries get that tenant's tag. */
  within<T>(
    context: Context,
    work: () => ValueOrPromise<T>,
  ): ValueOrPromise<T> {
    return transformValueOrPromise(this.of(context), id => this.run(id, work));
  }

  /** The same, unless the running code is for a tenant already. */
  ensure<T>(
    context: Context,
    work: () => ValueOrPromise<T>,
  ): ValueOrPromise<T> {
    return this.storage.getStore() ? work() : this.within(context, work);
  }

  /** The same for work that cannot wait. If `tenant` is async, it keeps the current tenant. */
  withinSync<T>(context: Context, work: () => T): T {
    const id = this.of(context);
    return this.run(isPromiseLike(id) ? undefined : id, work);
  }

  /** The tags for an entry that the running code makes. */
  readonly currentTags = (): string[] => {
    const id = this.storage.getStore();
    return typeof id === 'string' ? [tenantTag(id)] : [];
  };

  private run<T>(id: string | undefined, work: () => T): T {
    return id === undefined ? work() : this.storage.run(id, work);
  }
}

export function tenantOf(context: Context): ValueOrPromise<string | undefined> {
  const binding = bindingOf(context, TENANTS.key);
  return (binding?.source?.value as Tenants | undefined)?.of(context);
}
