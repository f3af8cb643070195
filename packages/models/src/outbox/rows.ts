import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {
  NewOutboxRow,
  OutboxRow,
  OutboxStore,
  Transaction,
} from '@loopwire/core/data';
import {OutgoingKind} from '@loopwire/core/internal';
import {FORMAT_VERSION} from './stores/format';

const NOT_ASCII = /[^\0-\x7f]/g;

/** Encodes a row's body as JSON in ASCII, which every character set preserves. */
export function encode(value: unknown): string {
  return JSON.stringify(value).replace(
    NOT_ASCII,
    unit => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function decode({version, body}: OutboxRow): object {
  let problem = `has format ${version}, and this release reads ${FORMAT_VERSION}`;
  if (version === FORMAT_VERSION) {
    try {
      const record: unknown = JSON.parse(body);
      if (record && typeof record === 'object') return record;
    } catch {
      // The error below covers text that is not JSON.
    }
    problem = 'is not a JSON object';
  }
  throw new LoopwireError(ErrorCodes.UNSUPPORTED, `The row ${problem}`);
}

// The limits of one INSERT. MySQL's `max_allowed_packet` may be as low as 4 MiB.
const MAX_ROWS = 1000;
const MAX_BYTES = 2 ** 20;

/** Inserts one transaction's rows into the outbox, in order and in batches. */
export class OutboxWriter {
  readonly kinds = new Set<OutgoingKind>();
  /** Rejects if any row was not inserted. The transaction must not commit then. */
  written: Promise<void> = Promise.resolve();
  /** The rows that gather while the previous INSERT runs. */
  private nextInsert?: {rows: NewOutboxRow[]; bytes: number};

  constructor(
    private readonly store: OutboxStore,
    private readonly transaction: Transaction,
  ) {}

  add(kind: OutgoingKind, record: object): Promise<void> {
    const body = encode(record);
    let {nextInsert} = this;
    if (
      !nextInsert ||
      nextInsert.rows.length === MAX_ROWS ||
      nextInsert.bytes + body.length > MAX_BYTES
    ) {
      const batch = (nextInsert = this.nextInsert = {rows: [], bytes: 0});
      this.written = this.written.then(() => {
        if (this.nextInsert === batch) this.nextInsert = undefined;
        return this.store.add(batch.rows, this.transaction);
      });
      this.written.catch(() => {});
    }
    nextInsert.rows.push({kind, body});
    nextInsert.bytes += body.length;
    this.kinds.add(kind);
    return this.written;
  }
}
