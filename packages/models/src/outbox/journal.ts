import {OutgoingKind} from '@loopwire/core/internal';
import {Transaction} from '@loopwire/core/data';
import {encode} from './records';
import {NewRow, OutboxStore} from './stores/types';

// For one INSERT. MySQL's `max_allowed_packet` may be as low as 4 MiB.
const MAX_ROWS = 1000;
const MAX_BYTES = 2 ** 20;

/** Writes one transaction's rows to the outbox, in the order that they came. */
export class Journal {
  readonly kinds = new Set<OutgoingKind>();
  /** Rejects once any row has not been written. Then there must be no commit. */
  written: Promise<void> = Promise.resolve();
  /** The rows that wait for the INSERT before theirs. */
  private next?: {rows: NewRow[]; bytes: number};

  constructor(
    private readonly store: OutboxStore,
    private readonly transaction: Transaction,
  ) {}

  add(kind: OutgoingKind, record: object): Promise<void> {
    const body = encode(record);
    let {next} = this;
    if (
      !next ||
      next.rows.length === MAX_ROWS ||
      next.bytes + body.length > MAX_BYTES
    ) {
      const batch = (next = this.next = {rows: [], bytes: 0});
      this.written = this.written.then(() => {
        if (this.next === batch) this.next = undefined;
        return this.store.add(batch.rows, this.transaction);
      });
      this.written.catch(() => {});
    }
    next.rows.push({kind, body});
    next.bytes += body.length;
    this.kinds.add(kind);
    return this.written;
  }
}
