import {Row} from '../schema/types';
import {idText} from '../wire';
import {nested, Outcome} from './calls';
import {isPostgreSQL} from './postgresql';
import {Table} from './table';
import {Transactions} from './transactions';
import {changedAny, countOf, Write} from './write';

/** An update or a removal of whatever matches `where`. */
export interface Bulk {
  type: 'update' | 'remove';
  where: Row;
  /** The connector's arguments for a narrower `where`. */
  argsFor(where: Row): unknown[];
}

function allOf(...clauses: Array<Row | undefined>): Row {
  const and = clauses.filter(each => each && Object.keys(each).length > 0);
  return and.length > 1 ? {and} : (and[0] ?? {});
}

/** The records after `id` (`gt`), or up to it (`lte`), in the order of ids. */
function beyond(table: Table, id: unknown, operator: 'gt' | 'lte'): Row {
  const parts = Object.entries(table.whereId(id));
  const or = parts.map(([name, value], index) => {
    const strict = operator === 'lte' && index < parts.length - 1;
    const equal = Object.fromEntries(parts.slice(0, index));
    return {...equal, [name]: {[strict ? 'lt' : operator]: value}};
  });
  return or.length > 1 ? {or} : or[0];
}

export async function selectIds(
  {table, options}: Write,
  where: Row,
): Promise<unknown[]> {
  const {idNames, pageSize: limit} = table;
  const filter = {where, fields: [...idNames], order: [...idNames], limit};
  const rows = await table.select(filter, nested(options));
  return rows.map(row => table.idOf(row));
}

/**
 * Writes a page of records at a time, in the order of their ids. On an SQL
 * database the pages share a transaction, so the write stays all or nothing.
 */
export async function writeInPages(
  write: Write,
  bulk: Bulk,
  transactions: Transactions,
): Promise<Outcome> {
  const {connector, pageSize} = write.table;
  const first = await selectIds(write, bulk.where);
  const atomic = connector.relational && 'beginTransaction' in connector;
  if (first.length < pageSize || !atomic || write.held) {
    return writePages(write, bulk, first);
  }
  const transaction = await connector.dataSource.beginTransaction({});
  const options = {...nested(write.options), transaction};
  const inner = write.within(options, transactions.heldBy(options, write.feed));
  const outcome = await writePages(inner, bulk, first).catch(
    (error: unknown): Outcome => ({error, results: []}),
  );
  // The write's own error says more than a failed rollback would.
  await (outcome.error
    ? transaction.rollback().catch(() => {})
    : transaction.commit());
  return outcome;
}

async function writePages(
  write: Write,
  bulk: Bulk,
  first: unknown[],
): Promise<Outcome> {
  const {table} = write;
  const exact = isPostgreSQL(table.connector);
  let count = 0;
  let after: Row | undefined;
  for (let ids = first; ;) {
    const last = ids.length < table.pageSize;
    const upTo = last ? undefined : beyond(table, ids.at(-1), 'lte');
    // Where the database cannot tell what it changed, the write is kept to
    // the records that were seen, so that none changes without an event.
    const page = allOf(after, upTo, exact ? undefined : table.whereIds(ids));
    if (exact || ids.length > 0) {
      const args = bulk.argsFor(allOf(page, bulk.where));
      const written = await write.run(args, bulk.type, ids);
      if (written.error) return written;
      const changed = countOf(written.results) ?? ids.length;
      count += changed;
      if (written.rows) await write.recordRows(bulk.type, written.rows);
      else if (changedAny(written)) {
        const partly = bulk.type === 'remove' && changed < ids.length;
        await write.record(bulk.type, partly ? await gone(write, ids) : ids);
      }
    }
    if (last) return {results: [{count}]};
    after = beyond(table, ids.at(-1), 'gt');
    ids = await selectIds(write, allOf(after, bulk.where));
  }
}

/** Leaves out the records that another writer took out of the match. */
async function gone(write: Write, ids: unknown[]): Promise<unknown[]> {
  const left = await selectIds(write, write.table.whereIds(ids));
  const kept = new Set(left.map(idText));
  return ids.filter(id => !kept.has(idText(id)));
}
