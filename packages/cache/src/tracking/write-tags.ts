import {ConnectorCall} from '@loopwire/core/data';
import {anyWriteTo} from '../service/table-tags';
import {Table} from './table';
import {Row} from './types';
import {isById, keyConditionOf} from './where';

/** A write to more records than this counts as one to the whole table. */
const MAX_RECORDS = 100;

/** The tags of the reads that a write may have changed. */
export function tagsOfWrite(
  table: Table,
  call: ConnectorCall,
  result: unknown,
): string[] {
  const some = table.id && tagsOfRecords(table, call, result);
  return [
    anyWriteTo(table.sourceTag),
    anyWriteTo(table.tag),
    table.declaredTag,
    ...(some ?? [table.tag]),
  ];
}

/** Gives `undefined` where it is not known which records were written. */
function tagsOfRecords(
  table: Table,
  {method, args: [first, second]}: ConnectorCall,
  result: unknown,
): Iterable<string> | undefined {
  const id = table.id!.property;
  switch (method) {
    case 'create':
      return created(table, withId(table, first as Row, result));
    case 'createAll':
      return createdAll(table, first as Row[], result);
    case 'findOrCreate':
      return created(table, (result ?? second) as Row);
    case 'update':
      return updated(table, first, second as Row);
    case 'updateAttributes':
      return updated(table, {[id]: first}, second as Row);
    case 'replaceById':
      return replaced(table, {...(second as Row), [id]: first});
    case 'save':
    case 'updateOrCreate':
    case 'replaceOrCreate':
      // MySQL updates whichever record has one of the same unique keys.
      return table.kind === 'mysql' ? undefined : replaced(table, first as Row);
    case 'destroy':
      return removed(table, {[id]: first});
    case 'destroyAll':
      return removed(table, first);
    default:
      return undefined;
  }
}

// MySQL and SQLite give 0, or the row's number, for an id that is not a counter.
function withId(table: Table, row: Row, generated: unknown): Row {
  const {property, isNumber} = table.id!;
  const isTrue = tellsIds(table) || (isNumber && !row[property]);
  return generated && isTrue ? {...row, [property]: generated} : row;
}

function tellsIds({kind}: Table): boolean {
  return kind === 'postgresql' || kind === 'memory';
}

/** A column that is left out gets the database's default, which is not known. */
function created(table: Table, row: Row): string[] {
  return table.columns.flatMap(column => {
    const value = row[column.property];
    if (value === null) return column === table.id ? column.anyValueTag : [];
    if (value === undefined && table.kind === 'memory') return [];
    return table.valueTag(column, value) ?? column.anyValueTag;
  });
}

function createdAll(
  table: Table,
  given: Row[],
  result: unknown,
): Set<string> | undefined {
  if (given.length > MAX_RECORDS) return undefined;
  const rows = tellsIds(table) && Array.isArray(result) ? result : given;
  return new Set(rows.flatMap(row => created(table, row)));
}

function updated(
  table: Table,
  where: unknown,
  data: Row,
): string[] | undefined {
  const tags = addressed(table, where);
  if (!tags) return undefined;
  const isSingle = tags.length === 1;
  for (const column of table.columns) {
    const value = data[column.property];
    if (value === undefined) {
      const mayChange = column.isAutomatic || column.property in data;
      if (mayChange && column !== table.id)
        tags.push(column.tag, column.anyValueTag);
      continue;
    }
    const tag = table.valueTag(column, value) ?? column.anyValueTag;
    // A client often sends the id back with its changes.
    if (column === table.id && isSingle && tags[0] === tag) continue;
    tags.push(column.tag);
    if (value !== null) tags.push(tag);
  }
  return tags;
}

function replaced(table: Table, row: Row): string[] | undefined {
  const id = table.id!;
  if (!table.valueTag(id, row[id.property])) return undefined;
  const others = table.columns.filter(column => column !== id);
  return [...created(table, row), ...others.map(column => column.tag)];
}

function removed(table: Table, where: unknown): string[] | undefined {
  return addressed(table, where)?.concat(table.removalTag);
}

function addressed(table: Table, where: unknown): string[] | undefined {
  const condition = keyConditionOf(table, where);
  const isFew = condition && condition.tags.length <= MAX_RECORDS;
  return isFew && isById(table, condition) ? condition.tags : undefined;
}
