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

interface Insert {
  rows: NewOutboxRow[];
  bytes: number;
}

const NOTHING_TO_WRITE = Promise.resolve();

/** Inserts one transaction's rows into the outbox, in order and in batches. */
export class OutboxWriter {
  readonly kinds = new Set<OutgoingKind>();
  /** Rejects if any row was not inserted. The transaction must not commit then. */
  written = NOTHING_TO_WRITE;
  /** The rows that gather while the previous INSERT runs. */
  private nextInsert?: Insert;
  /** The rows that wait for the commit. */
  private lastInsert?: Insert;

  constructor(
    private readonly store: OutboxStore,
    private readonly transaction: Transaction,
  ) {}

  add(kind: OutgoingKind, record: object): Promise<void> {
    const body = encode(record);
    if (this.lastInsert && !hasRoom(this.lastInsert, body)) this.insertLast();
    let insert = this.lastInsert ?? this.nextInsert;
    if (!insert || !hasRoom(insert, body))
      this.schedule((insert = {rows: [], bytes: 0}));
    insert.rows.push({kind, body});
    insert.bytes += body.length;
    this.kinds.add(kind);
    return this.written;
  }

  /** Keeps further rows for `finish`. Call it when no savepoint can undo them any more. */
  holdBack(): void {
    this.lastInsert ??= {rows: [], bytes: 0};
  }

  /** Has the last rows travel with the commit if they can, which saves a round trip. */
  finish(): void {
    const rows = this.lastInsert?.rows;
    if (rows?.length && this.store.addWithCommit?.(rows, this.transaction))
      this.lastInsert = undefined;
    else this.insertLast();
  }

  private insertLast(): void {
    if (this.lastInsert?.rows.length) this.schedule(this.lastInsert);
    this.lastInsert = undefined;
  }

  private schedule(insert: Insert): void {
    this.nextInsert = insert;
    this.written = this.written.then(() => {
      if (this.nextInsert === insert) this.nextInsert = undefined;
      return this.store.add(insert.rows, this.transaction);
    });
    this.written.catch(() => {});
  }
}

function hasRoom({rows, bytes}: Insert, body: string): boolean {
  return rows.length < MAX_ROWS && bytes + body.length <= MAX_BYTES;
}
