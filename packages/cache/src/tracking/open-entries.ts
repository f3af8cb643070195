import {CacheInternals} from '../service/cache-internals';
import {Dependencies} from '../service/dependencies/dependencies';
import {expiryTag} from '../service/dependencies/expiry-tags';
import {IN_TRANSACTION} from '../service/transactions';

/** As the reason for not storing an entry, this is not reported. */
export const TEMPORARY = '';

/** The entries that the running code is building: at most one in each of some caches. */
export class OpenEntries<Cache extends {internals: CacheInternals}> {
  private readonly all: [cache: Cache, entry: Dependencies][] = [];

  constructor(caches: Cache[], isInTransaction = false) {
    for (const cache of caches) {
      const entry = cache.internals.dependencyScopes.current();
      if (isInTransaction) entry?.refuse(IN_TRANSACTION);
      if (entry) this.all.push([cache, entry]);
    }
  }

  get isEmpty(): boolean {
    return this.all.length === 0;
  }

  get areTracked(): boolean {
    return this.all.some(([, entry]) => entry.tracks);
  }

  /** `refusalIn` says why a cache may not store an entry with these tags, if it may not. */
  dependOn(
    tags: string[],
    refusalIn: (cache: Cache) => string | undefined,
  ): void {
    for (const [cache, entry] of this.all) {
      const refusal = refusalIn(cache);
      if (refusal !== undefined && entry.tracks) entry.refuse(refusal);
      for (const tag of tags) entry.add(tag);
    }
  }

  refuse(reason: string): void {
    for (const [, entry] of this.all) if (entry.tracks) entry.refuse(reason);
  }

  /** Limits their lives to a time, in milliseconds since 1970. */
  endBy(at: number): void {
    if (at <= Date.now()) return this.refuse(TEMPORARY);
    if (at === Infinity) return;
    for (const [, entry] of this.all)
      if (entry.tracks) entry.add(expiryTag(at));
  }
}
