import {Application} from '@loopback/core';
import {emitSafely} from '@loopwire/core/internal';
import {CacheInternals} from '../service/cache-internals';
import {CacheService, internalsOf} from '../service/cache.service';
import {Dependencies} from '../service/dependencies/dependencies';
import {OpenWrites} from './open-writes';

const LOG_EVERY_MS = 60_000;

/** What an application's verifications share. It exists only if a method has `verify`. */
export class Verifier {
  readonly writes: OpenWrites;
  /** The dependencies of each verifying run, by which its nested calls know of it. */
  readonly runs = new WeakSet<Dependencies>();
  /** By key, the differences that wait for an invalidation to explain them. */
  readonly undecided = new Map<string, Promise<void>>();
  /** When each method was last logged. The number of decorated methods bounds it. */
  private readonly loggedAt = new Map<string, number>();

  constructor(
    app: Application,
    private readonly owner: {readonly service: CacheService},
  ) {
    this.writes = new OpenWrites(app);
  }

  get internals(): CacheInternals {
    return internalsOf(this.owner.service);
  }

  /**
   * Decides whether to verify a hit. A verifying run verifies each hit that it uses,
   * or it would match its entry by being built from the same outdated values.
   */
  picks(share: number): boolean {
    const caller = this.internals.dependencyScopes.current();
    return (!!caller && this.runs.has(caller)) || Math.random() < share;
  }

  /** Emits `mismatch`. With no listener, it is logged once a minute for each method. */
  report(method: string, paths: string[]): void {
    const {service} = this.owner;
    this.internals.monitor.counts.mismatches++;
    if (service.listenerCount('mismatch') > 0) {
      return emitSafely(service, 'mismatch', method, paths);
    }
    const now = Date.now();
    if (now - (this.loggedAt.get(method) ?? -Infinity) < LOG_EVERY_MS) return;
    this.loggedAt.set(method, now);
    // A property's name may be a client's text, and JSON keeps it to one line.
    console.warn(
      `loopwire:cache mismatch in ${method}: its cached result differed from a fresh one at ${JSON.stringify(paths)}`,
    );
  }
}
