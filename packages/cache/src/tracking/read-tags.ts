import {ConnectorCall} from '@loopwire/core/data';
import {anyWriteTo} from '../service/table-tags';
import {MAX_RECORD_TAGS} from '../service/tag-set';
import {Table} from './table';
import {Row} from './types';
import {isById, KeyCondition, keyConditionOf} from './where';

const FILTER_PARTS =
  /^(?:where|order|limit|skip|offset|fields|include|collect)$/;

interface Query {
  condition: KeyCondition;
  /** The properties that decide which records a page has. */
  order: string[];
  limit: number;
  skips: boolean;
  /** Undefined for all of them. */
  fields?: string[];
}

/**
 * Call it before the query runs, as a connector may change the filter. It gives
 * a function from the result to the tags of the writes that may change it.
 */
export function planRead(
  table: Table,
  call: ConnectorCall,
): (result: unknown) => string[] {
  const filter = filterOf(call);
  const query = table.id && filter && queryOf(table, filter);
  const always = [table.sourceTag, table.tag, table.readersTag];
  // Its includes start in its driver's callback, where nothing knows the run.
  if (!table.id && filter?.include) always.push(anyWriteTo(table.sourceTag));
  return result => {
    const some = query && tagsOfQuery(table, query, result);
    return [...always, ...(some ?? [anyWriteTo(table.tag)])];
  };
}

function filterOf({method, args: [first]}: ConnectorCall): Row | undefined {
  if (method === 'count') return {where: first, fields: []};
  return method === 'all' ? ((first ?? {}) as Row) : undefined;
}

function queryOf(table: Table, filter: Row): Query | undefined {
  const {where, order = [], limit, skip, offset, fields} = filter;
  const isPlain = Object.keys(filter).every(
    part => FILTER_PARTS.test(part) || filter[part] === undefined,
  );
  const condition = isPlain && keyConditionOf(table, where);
  if (!condition) return undefined;
  const ordering = [order].flat().flatMap(each => String(each).split(','));
  return {
    condition,
    order: [
      ...ordering.map(each => each.trim().split(/\s/)[0]),
      table.id!.property,
    ],
    limit: Number(limit) || Infinity,
    skips: Number(skip) > 0 || Number(offset) > 0,
    fields: Array.isArray(fields) ? [...fields] : undefined,
  };
}

/** Gives `undefined` where any write may change the result. */
function tagsOfQuery(
  table: Table,
  {condition, order, limit, skips, fields}: Query,
  result: unknown,
): string[] | undefined {
  const {keys, others} = condition;
  // A record is created with one of the values, or is given one.
  const tags = [...condition.tags, ...keys.map(key => key.anyValueTag)];
  // Any other write to a record names its id.
  if (isById(table, condition)) return tags;

  const rows = Array.isArray(result) ? (result as Row[]) : undefined;
  if (rows && rows.length > MAX_RECORD_TAGS) return undefined;
  const members = rows && idTagsOf(table, rows);
  // A record that has the key comes to match the rest.
  const properties = [...others];
  if (members) tags.push(...members);
  else if (fields) properties.push(...fields);
  else return undefined;
  // Records whose ids are not known count too, and any of them may leave.
  if (skips || !members) {
    tags.push(table.removalTag, ...keys.map(key => key.tag));
  }
  if (rows && (skips || !members || rows.length >= limit)) {
    properties.push(...order);
  }
  const columns = properties.map(property => table.column(property));
  if (columns.includes(undefined)) return undefined;
  return [...tags, ...columns.map(column => column!.tag)];
}

function idTagsOf(table: Table, rows: Row[]): string[] | undefined {
  const id = table.id!;
  const tags = rows.map(row => table.valueTag(id, row[id.property]));
  return tags.includes(undefined) ? undefined : (tags as string[]);
}
