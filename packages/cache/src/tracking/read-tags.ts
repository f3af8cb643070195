import {Row} from '@loopwire/core/data';
import {anyWriteTo} from '../service/dependencies/table-tags';
import {MAX_RECORD_TAGS} from '../service/dependencies/tag-set';
import {isById, KeyCondition, keyConditionOf} from './key-condition';
import {ModelTags} from './model-tags';

const KNOWN_FILTER_PARTS =
  /^(?:where|order|limit|skip|offset|fields|include|collect)$/;

/** A query that picks its records by a key. */
interface KeyedQuery {
  condition: KeyCondition;
  /** The properties that decide which records a page has. */
  order: string[];
  limit: number;
  skips: boolean;
  /** It is unset where all of them are read. */
  fields?: string[];
}

/**
 * Gives a function from a query's rows to the tags of the writes that may change
 * them. Call it before the query runs, because a connector may alter the filter.
 */
export function planRead(
  tags: ModelTags,
  filter?: Row,
): (rows?: Row[]) => string[] {
  const query = tags.id && filter && keyedQueryOf(tags, filter);
  const always = [tags.sourceTag, tags.tableTag, tags.readersTag];
  // An unknown connector may start its includes outside the caller's async
  // context, where they would not be tracked. So depend on all of its tables.
  if (!tags.id && filter?.include) always.push(anyWriteTo(tags.sourceTag));
  return rows => {
    const narrow = query && tagsOfQuery(tags, query, rows);
    return [...always, ...(narrow ?? [anyWriteTo(tags.tableTag)])];
  };
}

function keyedQueryOf(tags: ModelTags, filter: Row): KeyedQuery | undefined {
  const {where, order = [], limit, skip, offset, fields} = filter;
  const isKnown = Object.keys(filter).every(
    part => KNOWN_FILTER_PARTS.test(part) || filter[part] === undefined,
  );
  const condition = isKnown && keyConditionOf(tags, where);
  if (!condition) return undefined;
  const ordering = [order].flat().flatMap(each => String(each).split(','));
  return {
    condition,
    order: [
      ...ordering.map(each => each.trim().split(/\s/)[0]),
      tags.id!.property,
    ],
    limit: Number(limit) || Infinity,
    skips: Number(skip) > 0 || Number(offset) > 0,
    fields: Array.isArray(fields) ? [...fields] : undefined,
  };
}

/** Gives `undefined` where any write to the table may change the result. */
function tagsOfQuery(
  tags: ModelTags,
  {condition, order, limit, skips, fields}: KeyedQuery,
  rows?: Row[],
): string[] | undefined {
  const {valueTags, keys, others} = condition;
  // A record joins the result when a write gives it one of the key's values.
  const found = [...valueTags, ...keys.map(key => key.anyValueTag)];
  // Any other write to a record names its id, which a query by id already has.
  if (isById(tags, condition)) return found;

  if (rows && rows.length > MAX_RECORD_TAGS) return undefined;
  const idTags = rows && idTagsOf(tags, rows);
  // A record that has the key also joins when it comes to match the rest.
  const properties = [...others];
  if (idTags) found.push(...idTags);
  else if (fields) properties.push(...fields);
  else return undefined;
  // Records that were skipped or only counted matter too, and any may leave.
  if (skips || !idTags) {
    found.push(tags.removalTag, ...keys.map(key => key.tag));
  }
  if (rows && (skips || !idTags || rows.length >= limit)) {
    properties.push(...order);
  }
  const columns = properties.map(property => tags.column(property));
  if (columns.includes(undefined)) return undefined;
  return [...found, ...columns.map(column => column!.tag)];
}

function idTagsOf(tags: ModelTags, rows: Row[]): string[] | undefined {
  const id = tags.id!;
  const idTags = rows.map(row => tags.valueTag(id, row[id.property]));
  return idTags.includes(undefined) ? undefined : (idTags as string[]);
}
