import {
  BindingKey,
  Context,
  isPromiseLike,
  transformValueOrPromise,
  ValueOrPromise,
} from '@loopback/core';
import {createStorage} from '@loopwire/core/async';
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

  /** Runs `work` for the request's tenant. */
  within<T>(
    context: Context,
    work: () => ValueOrPromise<T>,
  ): ValueOrPromise<T> {
    return transformValueOrPromise(this.of(context), id => this.run(id, work));
  }

  /** The same for work that cannot wait. It keeps its caller's tenant if it would have to. */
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
  const binding = context.getBinding(TENANTS, {optional: true});
  return (binding?.source?.value as Tenants | undefined)?.of(context);
}
