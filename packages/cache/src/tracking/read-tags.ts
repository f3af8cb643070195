import {Row} from '@loopwire/core/data';
import {anyWriteTo} from '../service/dependencies/table-tags';
import {MAX_RECORD_TAGS} from '../service/dependencies/tag-set';
import {ModelTags} from './model-tags';

const KNOWN_FILTER_PARTS =
  /^(?:where|order|limit|skip|offset|fields|include|collect)$/;

/**
 * Gives a function from a query's rows to the tags of the writes that may change
 * them. Call it before the query runs, because a connector may alter the filter.
 */
export function planRead(
  tags: ModelTags,
  filter?: Row,
): (rows?: Row[]) => string[] {
  const narrow = tags.id && filter && planByKey(tags, filter);
  return rows => [
    ...tags.everyRead,
    ...(narrow?.(rows) ?? [anyWriteTo(tags.tableTag)]),
  ];
}

/** Both functions give `undefined` where any write to the table may change the result. */
function planByKey(
  tags: ModelTags,
  filter: Row,
): ((rows?: Row[]) => string[] | undefined) | undefined {
  const isKnown = Object.keys(filter).every(
    part => KNOWN_FILTER_PARTS.test(part) || filter[part] === undefined,
  );
  const condition = isKnown && tags.keyConditionOf(filter.where);
  if (!condition) return undefined;
  const {valueTags, keys, others} = condition;
  // A record joins the result when a write gives it one of the key's values.
  const byKey = [...valueTags, ...keys.map(key => key.anyValueTag)];
  // Any other write to a record names its id, which a query by id already has.
  if (tags.isById(condition)) return () => byKey;

  const id = tags.id!;
  const {otherFields} = tags;
  if (otherFields) byKey.push(otherFields.anyValueTag);
  const {order = [], skip, offset} = filter;
  const orderedBy = [order]
    .flat()
    .flatMap(each => String(each).split(','))
    .map(each => each.trim().split(/\s/)[0]);
  const limit = Number(filter.limit) || Infinity;
  const skips = Number(skip) > 0 || Number(offset) > 0;
  const fields = Array.isArray(filter.fields) && [...filter.fields];
  return rows => {
    if (rows && rows.length > MAX_RECORD_TAGS) return undefined;
    const idTags = rows?.map(row => tags.valueTag(id, row[id.property]));
    const hasIds = idTags && !idTags.includes(undefined);
    const found = [...byKey];
    // An update to another filtered property may bring a record into the result.
    const properties = [...others];
    if (hasIds) found.push(...(idTags as string[]));
    else if (fields) properties.push(...fields);
    else return undefined;
    // Records that were skipped or only counted matter too, and any may leave.
    const hasUnseen = skips || !hasIds;
    if (hasUnseen) found.push(tags.removalTag, ...keys.map(key => key.tag));
    // The order decides which records a page has.
    if (rows && (hasUnseen || rows.length >= limit)) {
      properties.push(...orderedBy, id.property);
    }
    const columns = properties.map(property => tags.column(property));
    if (otherFields && (hasUnseen || columns.length > 0))
      columns.push(otherFields);
    if (columns.includes(undefined)) return undefined;
    return [...found, ...columns.map(column => column!.tag)];
  };
}
