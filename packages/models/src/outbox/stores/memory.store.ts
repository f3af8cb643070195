import {Deferred} from '@loopwire/core/async';
import {OutgoingKind} from '@loopwire/core/internal';
import {
  NewOutboxRow,
  OutboxRow,
  OutboxRowCount,
  OutboxStore,
  RefusedOutboxRow,
  Transaction,
} from '@loopwire/core/data';
import {FORMAT_VERSION} from './format';

/** The outbox of a database that is in memory. Like its records, it ends with the process. */
export class MemoryOutboxStore implements OutboxStore {
  private readonly rows = new Map<string, RefusedOutboxRow>();
  /** For each key, oldest first: when it came, or a promise for its transaction's end. */
  private readonly inbox = new Map<string, number | Promise<void>>();
  private readonly leases = new Map<string, {owner: string; until: number}>();
  private lastId = 0;

  async migrate(drop: boolean): Promise<void> {
    if (!drop) return;
    this.rows.clear();
    this.inbox.clear();
  }

  async version(): Promise<number> {
    return FORMAT_VERSION;
  }

  async add(rows: NewOutboxRow[], transaction: Transaction): Promise<void> {
    transaction.afterEnd('store', ({outcome}) => {
      for (const row of outcome === 'committed' ? rows : []) {
        const id = String(++this.lastId);
        const createdAt = Date.now();
        this.rows.set(id, {
          ...row,
          id,
          version: FORMAT_VERSION,
          createdAt,
          error: '',
        });
      }
    });
  }

  async next(kind: OutgoingKind, limit: number): Promise<OutboxRow[]> {
    return this.first(limit, row => row.kind === kind && !row.error);
  }

  async remove(ids: string[]): Promise<void> {
    for (const id of ids) this.rows.delete(id);
  }

  async refuse(id: string, error: string): Promise<void> {
    Object.assign(this.rows.get(id) ?? {}, {error});
  }

  async refused(limit: number, id?: string): Promise<RefusedOutboxRow[]> {
    return this.first(limit, row => !!row.error && row.id === (id ?? row.id));
  }

  async revive(id: string): Promise<boolean> {
    const row = this.rows.get(id);
    if (!row?.error) return false;
    row.error = '';
    return true;
  }

  async discard(id: string): Promise<boolean> {
    return !!this.rows.get(id)?.error && this.rows.delete(id);
  }

  async countRows(): Promise<OutboxRowCount[]> {
    const all: OutboxRowCount[] = [];
    for (const {kind, error, createdAt} of this.rows.values()) {
      const refused = !!error;
      const known = all.find(it => it.kind === kind && it.refused === refused);
      if (known) known.count++;
      else all.push({kind, refused, count: 1, age: Date.now() - createdAt});
    }
    return all;
  }

  async lease(kind: string, owner: string, millis: number): Promise<boolean> {
    const held = this.leases.get(kind);
    if (held && held.owner !== owner && held.until > Date.now()) return false;
    this.leases.set(kind, {owner, until: Date.now() + millis});
    return true;
  }

  async receive(key: string, transaction: Transaction): Promise<boolean> {
    const {inbox} = this;
    while (inbox.get(key) instanceof Promise) await inbox.get(key);
    if (inbox.has(key)) return false;
    const ended = new Deferred();
    inbox.set(key, ended.promise);
    transaction.afterEnd('store', ({outcome}) => {
      inbox.delete(key);
      if (outcome === 'committed') inbox.set(key, Date.now());
      ended.resolve();
    });
    return true;
  }

  async forget(millis: number, limit: number): Promise<number> {
    let count = 0;
    for (const [key, at] of this.inbox) {
      if (typeof at !== 'number') continue;
      if (at >= Date.now() - millis || count === limit) break;
      this.inbox.delete(key);
      count++;
    }
    return count;
  }

  private first(
    limit: number,
    fits: (row: RefusedOutboxRow) => boolean,
  ): RefusedOutboxRow[] {
    const found: RefusedOutboxRow[] = [];
    for (const row of this.rows.values()) {
      if (fits(row) && found.push(row) === limit) break;
    }
    return found;
  }
}
