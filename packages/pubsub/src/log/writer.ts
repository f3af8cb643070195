import {backoffDelay, RetryLoop, timeoutError} from '@loopwire/core/async';
import {randomBytes} from 'node:crypto';
import type {Packet} from '../engines/types';
import {messageIdOf, Row, RowSummary, toRow} from './rows';
import {LogTable} from './table';

const MAX_BATCH_ROWS = 200;
const MAX_BATCH_BYTES = 4 * 1024 * 1024;
const CONFLICT_BACKOFF = {firstDelay: 1, maxDelay: 24};

interface Append {
  packet: Packet;
  expiresAt: number;
  resolve(id: string): void;
  reject(error: unknown): void;
}

/**
 * Numbers rows after the newest one, and lets the primary key settle a race
 * between instances. So a row is visible only after all that precede it, which
 * a database's own sequence does not promise, and a reader needs one cursor.
 * Each batch costs two queries, and without multi-row inserts writes one row.
 */
export class LogWriter {
  // The service's `maxPending` and `timeout` bound this list.
  private readonly appends: Append[] = [];
  private readonly loop = new RetryLoop({
    runBatch: () => this.writeBatch(),
    onFailure: (_, conflicts) => backoffDelay(conflicts, CONFLICT_BACKOFF),
  });

  constructor(
    private readonly table: LogTable,
    private readonly timeout: number,
  ) {
    this.loop.start();
  }

  append(packet: Packet): Promise<string> {
    return new Promise((resolve, reject) => {
      const expiresAt = performance.now() + this.timeout;
      this.appends.push({packet, expiresAt, resolve, reject});
      this.loop.wake();
    });
  }

  /** Rejects, to be retried, only when another instance took the ids first. */
  private async writeBatch(): Promise<void> {
    let count = this.appends.length;
    if (count === 0) return;
    let isConflict = false;
    try {
      const head = await this.table.newest();
      this.dropOverdue();
      const rows = this.nextRows(head);
      count = rows.length;
      isConflict = count > 0 && !(await this.insert(rows));
      if (!isConflict) {
        this.appends
          .splice(0, count)
          .forEach(({resolve}, index) => resolve(messageIdOf(rows[index])));
      }
    } catch (error) {
      for (const {reject} of this.appends.splice(0, count)) reject(error);
    }
    if (isConflict) throw new Error('Another instance took these ids');
    if (this.appends.length > 0) this.loop.wake();
  }

  // A message whose caller has seen a time-out must not be published later.
  private dropOverdue(): void {
    const now = performance.now();
    const first = this.appends.findIndex(({expiresAt}) => expiresAt > now);
    const overdue = this.appends.splice(0, first < 0 ? Infinity : first);
    for (const {reject} of overdue) {
      reject(timeoutError('Writing to the event log', this.timeout));
    }
  }

  private nextRows(head: RowSummary | undefined): Row[] {
    const epoch = head?.epoch ?? randomBytes(6).toString('hex');
    const writeId = randomBytes(8).toString('hex');
    const limit = this.table.insertsAtomically ? MAX_BATCH_ROWS : 1;
    const rows: Row[] = [];
    let id = head?.id ?? 0;
    let time = head?.createdAt.getTime() ?? 0;
    let bytes = 0;
    for (const {packet} of this.appends) {
      time = Math.max(time, packet.time ?? Date.now());
      const createdAt = new Date(time);
      rows.push(toRow(packet, {id: ++id, epoch, writeId, createdAt}));
      bytes += packet.body.length;
      if (rows.length === limit || bytes >= MAX_BATCH_BYTES) break;
    }
    return rows;
  }

  // Each connector reports a duplicate key in its own way, so read who won.
  private async insert(rows: Row[]): Promise<boolean> {
    try {
      return await this.table.insert(rows);
    } catch (error) {
      const found = await this.table.oldest({id: {gte: rows[0].id}});
      if (!found) throw error;
      return found.writeId === rows[0].writeId;
    }
  }
}
