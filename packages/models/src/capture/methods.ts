import {ChangeType} from '../feed/batch';
import {Row} from '../schema/types';
import {Bulk, selectIds, writeInPages} from './bulk';
import {Outcome} from './calls';
import {Transactions} from './transactions';
import {changedAny, Write} from './write';

type Capture = (
  write: Write,
  args: unknown[],
  transactions: Transactions,
) => Promise<Outcome>;

async function known(
  write: Write,
  args: unknown[],
  type: ChangeType,
  ids: unknown[],
): Promise<Outcome> {
  const written = await write.run(args, type, ids);
  if (written.rows) await write.recordRows(type, written.rows);
  else if (!written.error && (type === 'update' || changedAny(written))) {
    await write.record(type, ids);
  }
  return written;
}

// The juggler addresses a record by the first part of a composite id alone.
function byId(type: ChangeType): Capture {
  return async (write, args) => {
    const {idNames} = write.table;
    const ids =
      idNames.length === 1
        ? [args[0]]
        : await selectIds(write, {[idNames[0]]: args[0]});
    return known(write, args, type, ids);
  };
}

function byWhere(type: Bulk['type']): Capture {
  return async (write, [given, ...rest], transactions) => {
    const where = (given ?? {}) as Row;
    const id = write.table.pinnedBy(where);
    if (id === undefined) {
      const argsFor = (narrower: Row): unknown[] => [narrower, ...rest];
      return writeInPages(write, {type, where, argsFor}, transactions);
    }
    const written = await write.run([given, ...rest], type, [id]);
    if (written.rows) await write.recordRows(type, written.rows);
    else if (changedAny(written)) await write.record(type, [id]);
    return written;
  };
}

const create: Capture = async (write, args) => {
  const written = await write.run(args, 'create');
  if (written.error) return written;
  const [idName] = write.table.idNames;
  const row = {...(args[0] as Row)};
  row[idName] = written.results[0] ?? row[idName];
  await write.recordRows('create', [row]);
  return written;
};

// The memory connector keeps, and gives, the rows before one that failed.
const createAll: Capture = async (write, args) => {
  write.held?.checkRoom((args[0] as Row[]).length);
  const written = await write.run(args, 'create');
  const [rows] = written.results;
  if (Array.isArray(rows)) await write.recordRows('create', rows);
  return written;
};

const upsert: Capture = async (write, args) => {
  const {table} = write;
  const data = args.at(-1) as Row;
  const given = [table.idOf(data)].filter(id => id != null);
  const written = await write.run(args, 'update', given);
  if (written.error) return written;
  const [stored, info] = written.results as [Row?, {isNewInstance?: boolean}?];
  if (written.rows) await write.recordRows('update', written.rows);
  else {
    const id = table.idOf({...data, ...stored});
    await write.record(info?.isNewInstance ? 'create' : 'update', [id]);
  }
  return written;
};

const findOrCreate: Capture = async (write, args) => {
  const written = await write.run(args, 'create');
  const [row, created] = written.results;
  if (!written.error && created) await write.recordRows('create', [row as Row]);
  return written;
};

/** Each connector method that writes, and its arguments after the model. */
export const CAPTURES: Record<string, [arity: number, capture: Capture]> = {
  create: [1, create],
  createAll: [1, createAll],
  findOrCreate: [2, findOrCreate],
  save: [1, upsert],
  updateOrCreate: [1, upsert],
  replaceOrCreate: [1, upsert],
  upsertWithWhere: [2, upsert],
  replaceById: [2, byId('update')],
  updateAttributes: [2, byId('update')],
  destroy: [1, byId('remove')],
  update: [2, byWhere('update')],
  destroyAll: [1, byWhere('remove')],
};
