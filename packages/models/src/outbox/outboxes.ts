import {Health} from '@loopwire/core';
import {sleep} from '@loopwire/core/async';
import {Database, OutboxRow} from '@loopwire/core/data';
import {is, readOptions, show} from '@loopwire/core/internal';
import {createHash} from 'node:crypto';
import {modelsError} from '../errors';
import {ModelsInternals} from '../service/internals';
import {OutboxStats, RefusedRow} from '../types';
import {Outbox} from './outbox';
import {decode} from './rows';

// A row of this age means that no instance is keeping up.
const LATE_SECONDS = 30;
const FLUSH_POLL_MS = 10;

/** Manages a service's outboxes: one for each datasource that it has met. */
export class Outboxes {
  private readonly all = new Map<Database, Outbox>();
  /**
   * Whether rows are relayed only after `start()`. An application's script may lack
   * the broker's URL. A service that was made with `new` was given its broker.
   */
  waitsForStart = false;
  private state: 'new' | 'started' | 'closed' = 'new';

  constructor(private readonly internals: ModelsInternals) {}

  private get isRelaying(): boolean {
    const {state} = this;
    return state === 'started' || (state === 'new' && !this.waitsForStart);
  }

  /** Returns nothing when the `outbox` option is off. */
  of(database: Database): Outbox | undefined {
    if (!this.internals.settings.outbox) return undefined;
    let outbox = this.all.get(database);
    if (outbox) return outbox;
    this.all.set(database, (outbox = new Outbox(this.internals, database)));
    if (this.state === 'started') outbox.start();
    else if (this.isRelaying) outbox.startRelays();
    return outbox;
  }

  async migrate(drop: boolean): Promise<void> {
    for (const {store, database} of this.all.values()) {
      if (!database.dataSource.settings?.disableMigration)
        await store.migrate(drop);
    }
  }

  async check(): Promise<void> {
    for (const outbox of this.all.values()) await outbox.checkTables();
  }

  start(): void {
    this.state = 'started';
    this.all.forEach(outbox => outbox.start());
  }

  /** Holds the rows back until `resume()` or `flush()`. */
  pause(): void {
    this.all.forEach(outbox => (outbox.isPaused = true));
  }

  resume(): void {
    this.all.forEach(outbox => outbox.resume());
  }

  async close(millis: number): Promise<void> {
    this.state = 'closed';
    await Promise.all([...this.all.values()].map(each => each.close(millis)));
  }

  /** Resolves when no row waits. It does not wait for rows that nothing here relays. */
  async flush(): Promise<void> {
    this.resume();
    while (this.all.size > 0 && this.isRelaying) {
      const start = performance.now();
      for (const outbox of this.all.values()) await outbox.count();
      if (this.stats().outboxWaiting === 0) return;
      // Counting many rows must not crowd out relaying them.
      await sleep(FLUSH_POLL_MS + (performance.now() - start) * 2);
    }
  }

  async refused(filter?: {limit?: number}): Promise<RefusedRow[]> {
    const rules = {limit: is.integer(1, 1000)};
    const {limit = 100} = readOptions('refusedRows', filter, rules);
    const found: RefusedRow[] = [];
    for (const {store, name} of this.all.values()) {
      for (const row of await store.refused(limit - found.length || 1)) {
        found.push({
          id: refusedRowId(name, row),
          kind: row.kind,
          createdAt: new Date(row.createdAt),
          error: JSON.parse(row.error),
          content: await (async () => decode(row))().catch(() => row.body),
        });
      }
    }
    return found.slice(0, limit);
  }

  /** Sends a refused row again, or removes it. */
  async settle(how: 'revive' | 'discard', id: string): Promise<void> {
    const wanted = String(id).trim();
    const [, name, rowId] = /^(.*):(\w{1,40}):\w+$/s.exec(wanted) ?? [];
    for (const outbox of this.all.values()) {
      if (outbox.name !== name) continue;
      const [row] = await outbox.store.refused(1, rowId);
      if (!row || refusedRowId(name, row) !== wanted) continue;
      if (await outbox.store[how](rowId)) return outbox.count();
    }
    throw modelsError('NOT_REFUSED', `No refused row has the id ${show(id)}`);
  }

  stats(): OutboxStats {
    const stats = {outboxWaiting: 0, outboxOldestSeconds: 0, outboxRefused: 0};
    for (const {rowCounts, countedAt} of this.all.values()) {
      const sinceCount = performance.now() - countedAt;
      for (const {refused, count, age} of rowCounts) {
        stats[refused ? 'outboxRefused' : 'outboxWaiting'] += count;
        const seconds = refused ? 0 : Math.round(age + sinceCount) / 1000;
        if (seconds > stats.outboxOldestSeconds)
          stats.outboxOldestSeconds = seconds;
      }
    }
    return stats;
  }

  /** Is never `down`, because writes go on however many rows wait. */
  health(): Health {
    const {outboxWaiting, outboxOldestSeconds, outboxRefused} = this.stats();
    const problem = [...this.all.values()].map(it => it.problem).find(Boolean);
    if (!problem && outboxRefused === 0 && outboxOldestSeconds < LATE_SECONDS) {
      return {status: 'up'};
    }
    const counts = `${outboxWaiting} rows wait in the outbox, the oldest for ${Math.round(outboxOldestSeconds)} s, and ${outboxRefused} are set aside`;
    const reason = problem ? `${counts}: ${problem}` : counts;
    return {status: 'degraded', reason};
  }
}

/** Includes a hash, since tenants' datasources may share a name and row numbers. */
function refusedRowId(name: string, {id, body}: OutboxRow): string {
  const digest = createHash('sha256').update(body).digest('hex');
  return `${name}:${id}:${digest.slice(0, 12)}`;
}
