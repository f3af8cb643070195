import {
  Callback,
  Connector,
  ConnectorCall,
  ConnectorTap,
  mayHaveWritten,
  Proceed,
} from '@loopwire/core/data';
import {Dependencies} from '../service/dependencies';
import {CacheEngine} from '../service/engine';
import {isStoreCall} from '../service/store-calls';
import {anyWriteTo} from '../service/table-tags';
import {IN_TRANSACTION} from '../service/transactions';
import {effectOf} from './commands';
import {Database} from './database';
import {HeldInvalidations, invalidateNow, whenAll} from './invalidations';
import {planRead} from './read-tags';
import {DataSource} from './types';
import {WeakList} from './weak-list';
import {tagsOfWrite} from './write-tags';

const all = new WeakMap<Connector, TrackedConnector>();

/** Turns a connector's reads into dependencies, and its writes into invalidations. */
export class TrackedConnector {
  /** The caches that track it. With none, it only sees transactions end. */
  readonly engines = new WeakList<CacheEngine>();
  private readonly database: Database;

  private constructor(
    private readonly connector: Connector,
    dataSource: DataSource,
  ) {
    this.database = new Database(connector, dataSource);
    ConnectorTap.on(connector).use('cache', this.intercept.bind(this));
  }

  static of(connector: Connector, dataSource: DataSource): TrackedConnector {
    let tracked = all.get(connector);
    if (!tracked) {
      all.set(
        connector,
        (tracked = new TrackedConnector(connector, dataSource)),
      );
    }
    return tracked;
  }

  private intercept(
    call: ConnectorCall,
    proceed: Proceed,
    done: Callback,
  ): void {
    const {kind, transaction} = call;
    if (kind === 'commit' || kind === 'rollback') {
      const held = transaction && HeldInvalidations.of(transaction);
      // The memory connector shows a write to all before it is undone.
      const mayBeSeen = kind === 'commit' || this.connector.name === 'memory';
      return proceed(
        call,
        after(done, () => held?.end(mayBeSeen)),
      );
    }
    if (this.engines.isEmpty || isStoreCall()) return proceed(call, done);
    if (kind === 'read') return this.read(call, proceed, done);
    if (kind === 'write') return this.write(call, proceed, done);
    return this.command(call, proceed, done);
  }

  private read(call: ConnectorCall, proceed: Proceed, done: Callback): void {
    const runs = this.runsOf(call);
    if (runs.length === 0) return proceed(call, done);
    const tagsOf = planRead(this.database.tableOf(call.model), call);
    // It gives an iterator, and never calls back.
    if (call.method === 'iterateKeys') dependOn(runs, tagsOf(undefined));
    proceed(call, (error, ...results) => {
      dependOn(runs, tagsOf(error ? undefined : results[0]));
      done(error, ...results);
    });
  }

  private write(call: ConnectorCall, proceed: Proceed, done: Callback): void {
    const table = this.database.tableOf(call.model);
    if (call.method === 'findOrCreate') {
      dependOn(this.runsOf(call), planRead(table, call)(undefined));
    }
    proceed(
      call,
      after(done, (error, ...results) => {
        if (changedNothing(call, error, results)) return undefined;
        const tags = tagsOfWrite(table, call, error ? undefined : results[0]);
        return this.invalidate(tags, call.transaction);
      }),
    );
  }

  private command(call: ConnectorCall, proceed: Proceed, done: Callback): void {
    const {tag} = this.database;
    const {kind, args, transaction} = call;
    const isSql = !!this.connector.relational;
    const effect = kind === 'migration' ? 'write' : effectOf(args, isSql);
    if (effect === 'none') return proceed(call, done);
    const runs = this.runsOf(call);
    // What is cached is taken to be a read, or it would invalidate itself.
    if (effect === 'read' || (effect === 'either' && runs.length > 0)) {
      dependOn(runs, [tag, anyWriteTo(tag)]);
      return proceed(call, done);
    }
    dependOn(runs, [tag]);
    const tags = [tag];
    // Also at once, as the text may have committed.
    const invalidate = (): Promise<unknown> | undefined =>
      whenAll([
        transaction && this.invalidate(tags, transaction),
        this.invalidate(tags),
      ]);
    proceed(call, after(done, invalidate));
  }

  /** What is being built from this read. */
  private runsOf({transaction}: ConnectorCall): Dependencies[] {
    const runs = this.engines
      .values()
      .flatMap(({builds}) => builds.current() ?? []);
    if (transaction) runs.forEach(run => run.refuse(IN_TRANSACTION));
    return runs;
  }

  private invalidate(
    tags: string[],
    transaction?: object,
  ): Promise<unknown> | undefined {
    const held = transaction && HeldInvalidations.of(transaction);
    return whenAll(
      this.engines
        .values()
        .map(engine =>
          held ? held.add(engine, tags) : invalidateNow(engine, tags),
        ),
    );
  }
}

function dependOn(runs: Dependencies[], tags: string[]): void {
  for (const run of runs) for (const tag of tags) run.add(tag);
}

/** Gives a callback that waits for `work` before it calls `done`. */
function after(
  done: Callback,
  work: (...outcome: unknown[]) => Promise<unknown> | undefined,
): Callback {
  return (...outcome) => {
    const waiting = work(...outcome);
    // Outside the promise, so that a callback's own throw is not swallowed.
    if (waiting) void waiting.then(() => process.nextTick(done, ...outcome));
    else done(...outcome);
  };
}

function changedNothing(
  {method}: ConnectorCall,
  error: unknown,
  [result, created]: unknown[],
): boolean {
  // The memory connector keeps the records before one that it refuses.
  if (error) return method !== 'createAll' && !mayHaveWritten(error);
  if (method === 'findOrCreate') return !created;
  const counts = /^(?:update|destroy|destroyAll)$/.test(method);
  return counts && (result as {count?: number} | undefined)?.count === 0;
}
