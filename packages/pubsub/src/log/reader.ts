// Reads ranges of the log in pages, for a replay and for the follower.
import type {Packet} from '../engines/types';
import {pubSubError} from '../errors';
import {Position, toPacket} from './rows';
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

/** Returns the position before the first row from `time` on. */
export async function positionAt(
  table: LogTable,
  time: Date,
  {epoch, id}: Position,
): Promise<Position> {
  if (time.getTime() <= 0) return {epoch, id: 0};
  const before = await table.newestBefore(time);
  return {epoch, id: Math.min(before?.id ?? 0, id)};
}

/** Reads topics first, and then the wanted bodies. It reports and skips a bad row. */
export async function* readPages(
  table: LogTable,
  {after, upTo, wants}: RowRange,
  report: (error: unknown) => void,
): AsyncIterable<Page> {
  for (let at = after.id; at < upTo;) {
    const last = Math.min(upTo, at + SUMMARIES_PER_PAGE);
    const summaries = await table.entries(
      {id: {between: [at + 1, last]}},
      SUMMARIES_PER_PAGE,
    );
    const ids = summaries.filter(({topic}) => wants(topic)).map(({id}) => id);
    let incomplete = summaries.length < last - at;
    do {
      const some = ids.splice(0, BODIES_PER_PAGE);
      const rows = await table.rows(some);
      incomplete ||= rows.length < some.length;
      const packets: Packet[] = [];
      for (const row of rows) {
        try {
          packets.push(toPacket(row));
        } catch (error) {
          report(error);
        }
      }
      yield {packets, end: ids.length ? ids[0] - 1 : last, incomplete};
      incomplete = false;
    } while (ids.length);
    at = last;
  }
}

export function messagesLost(): Error {
  return pubSubError(
    'MESSAGES_LOST',
    'Messages left the event log before a subscriber had read them',
  );
}
