import {show} from '@loopwire/core/internal';
import type {Packet} from '../engines/types';
import {pubSubError} from '../errors';
import {Position, positionOf, Row, toPacket} from './rows';
import {LogTable} from './table';

const SUMMARIES_PER_PAGE = 1000;
const BODIES_PER_PAGE = 100;

interface RowRange {
  /** The range begins after this row. */
  after: Position;
  /** The id of the range's last row. */
  upTo: number;
  wants(topic: string): boolean;
}

interface Page {
  packets: Packet[];
  /** The id of the last row that was looked at. */
  end: number;
  /** Whether rows were removed before they could be read. */
  incomplete: boolean;
}

/** Reads ranges of the log in pages, for a replay and for the follower. */
export class LogReader {
  constructor(
    private readonly table: LogTable,
    private readonly retention: number,
    private readonly report: (error: unknown) => void,
  ) {}

  /** Yields what follows `since`, up to the row that is newest now. */
  async *replay(
    since: string | Date,
    wants: RowRange['wants'],
  ): AsyncIterable<Packet> {
    const head = await this.table.newest();
    const after =
      typeof since === 'string'
        ? positionOf(since)
        : head && (await this.positionAt(since, head));
    if (!head && since instanceof Date) return;
    if (!head || after?.epoch !== head.epoch || after.id > head.id) {
      throw expired(since, 'is not from this event log');
    }
    if (after.id === head.id) return;
    const first = await this.table.oldest({id: {gt: after.id}});
    // A row past the retention may still be there, until the next trim.
    if (first?.id !== after.id + 1 || this.isExpired(first.createdAt)) {
      throw expired(since, 'is from before the retention of the event log');
    }
    for await (const page of this.pages({after, upTo: head.id, wants})) {
      if (page.incomplete) throw messagesLost();
      yield* page.packets;
    }
  }

  /** Returns the position before the first row from `time` on. */
  async positionAt(time: Date, {epoch, id}: Position): Promise<Position> {
    if (time.getTime() <= 0) return {epoch, id: 0};
    const before = await this.table.newestBefore(time);
    return {epoch, id: Math.min(before?.id ?? 0, id)};
  }

  /** Reads topics first, and then the bodies that are wanted. */
  async *pages({after, upTo, wants}: RowRange): AsyncIterable<Page> {
    for (let at = after.id; at < upTo;) {
      const last = Math.min(upTo, at + SUMMARIES_PER_PAGE);
      const summaries = await this.table.entries(
        {id: {between: [at + 1, last]}},
        SUMMARIES_PER_PAGE,
      );
      const ids = summaries.filter(({topic}) => wants(topic)).map(({id}) => id);
      let incomplete = summaries.length < last - at;
      do {
        const some = ids.splice(0, BODIES_PER_PAGE);
        const rows = await this.table.rows(some);
        incomplete ||= rows.length < some.length;
        const packets = rows.flatMap(row => this.packetsOf(row));
        yield {packets, end: ids.length ? ids[0] - 1 : last, incomplete};
        incomplete = false;
      } while (ids.length);
      at = last;
    }
  }

  private isExpired(createdAt: Date): boolean {
    return this.retention > 0 && +createdAt < Date.now() - this.retention;
  }

  private packetsOf(row: Row): Packet[] {
    try {
      return [toPacket(row)];
    } catch (error) {
      this.report(error);
      return [];
    }
  }
}

export function messagesLost(): Error {
  return pubSubError(
    'MESSAGES_LOST',
    'Messages left the event log before a subscriber had read them',
  );
}

function expired(since: string | Date, problem: string): Error {
  const text = since instanceof Date ? since.toISOString() : show(since);
  return pubSubError('SINCE_EXPIRED', `since: ${text} ${problem}`);
}
