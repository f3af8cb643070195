// Describes filters, documents and updates as the cache takes them: by top-level field,
// each with the lookup values that lie anywhere within it. A query on "address.city", or
// on an array's element, can match only a document that has its value among those.
import {isPlainObject} from '../../../objects';
import {Row} from '../../juggler';
import {ID_FIELD, OTHER_FIELDS} from '../../keys';
import {WriteAction} from '../../listeners';
import {wordSet} from '../../sql/tokens';

/** What a query can find a document by. Values that differ may have the same one. */
type LookupValue = string | number;

/** Past these, a field counts as having any value, and a document as having any field. */
const MAX_VALUES = 100;
const MAX_FIELDS = 100;
const MAX_DEPTH = 10;

const NUMBER_TYPES = wordSet('Int32 Double Long Decimal128');
/** No value of these types equals a lookup value. */
const OTHER_TYPES = wordSet('BSONRegExp Timestamp MinKey MaxKey Code');
/** These operators give a field no lookup value that is not in their operand. */
const STORES_OPERAND = wordSet('$set $setOnInsert $push $addToSet $min $max');
const ONLY_REMOVES = wordSet('$unset $pop $pull $pullAll');
const COMPUTES = wordSet('$inc $mul $bit $currentDate');

/** The condition of a clause that the cache cannot go by. */
const NO_KEY = {};
/** A clause that may look at any field. No field has this name. */
const ANY_FIELD_CLAUSE = {'': NO_KEY};

export function lookupValueOf(value: unknown): LookupValue | undefined {
  if (typeof value === 'string' || typeof value === 'number') return value;
  if (typeof value === 'bigint') return Number(value);
  const type = bsonTypeOf(value);
  // The last bytes of an ObjectId or a UUID tell it from nearly any other.
  if (type === 'ObjectID' || type === 'ObjectId')
    return parseInt(String(value).slice(-7), 16);
  if (NUMBER_TYPES.has(type)) {
    const number = Object(value).valueOf();
    return Number(typeof number === 'number' ? number : String(value));
  }
  const bytes = bytesOf(value);
  return bytes?.length === 16 ? bytes.readUInt32BE(12) : undefined;
}

function bsonTypeOf(value: unknown): string {
  // A client's JSON may have a member of this name too.
  return isPlainObject(value) ? '' : String(Object(value)._bsontype);
}

function bytesOf(value: unknown): Buffer | undefined {
  if (Buffer.isBuffer(value)) return value;
  if (bsonTypeOf(value) !== 'Binary') return undefined;
  const {buffer, position} = value as {buffer: Uint8Array; position: number};
  return Buffer.from(buffer.buffer, buffer.byteOffset, position);
}

/** Adds the lookup values within a value to `found`. Gives false if it may have others. */
function collectLookupValues(
  value: unknown,
  found: LookupValue[],
  depth = 0,
): boolean {
  if (value == null || typeof value === 'boolean') return true;
  const lookupValue = lookupValueOf(value);
  if (lookupValue !== undefined) return found.push(lookupValue) <= MAX_VALUES;
  // The driver stores whatever `toBSON` gives.
  if (Object(value).toBSON || depth === MAX_DEPTH) return false;
  if (Array.isArray(value) || isPlainObject(value))
    return Object.values(value).every(each =>
      collectLookupValues(each, found, depth + 1),
    );
  return (
    value instanceof Date ||
    value instanceof RegExp ||
    !!bytesOf(value) ||
    OTHER_TYPES.has(bsonTypeOf(value))
  );
}

/** Gives a path's first name, without what the cache cannot take: spaces, commas, or `__proto__`. */
export function fieldOf(path: string): string {
  if (/^_?[a-z]\w*$/i.test(path)) return path;
  return path.split('.', 1)[0].replace(/[\s,]|^__+|^$/g, '-');
}

/** The fields that a write sets, each with its lookup values, or `undefined` if those are not known. */
class Values {
  readonly row: Record<string, LookupValue[] | undefined> = {};

  add(path: string, value: unknown): this {
    const field = fieldOf(path);
    const found = Object.hasOwn(this.row, field) ? this.row[field] : [];
    this.row[field] =
      found && collectLookupValues(value, found) ? found : undefined;
    return this;
  }

  addUnknown(path: string): this {
    this.row[fieldOf(path)] = undefined;
    return this;
  }

  addAll(document: unknown): this {
    const isReadable =
      isPlainObject(document) &&
      !document.toBSON &&
      Object.keys(document).length <= MAX_FIELDS;
    if (!isReadable) return this.addUnknown(OTHER_FIELDS);
    for (const name in document)
      if (name !== ID_FIELD) this.add(name, document[name]);
    return this;
  }
}

export function creationOf(documents: unknown[]): WriteAction {
  const rows = documents.map(document => ({
    ...new Values().addAll(document).row,
    [ID_FIELD]: lookupValueOf(Object(document)[ID_FIELD]),
  }));
  return {type: 'create', rows};
}

/** Describes an update by operators, a replacement, or an update by a pipeline. */
export function valuesOf(update: unknown): Row {
  const values = new Values();
  if (!isPlainObject(update)) return values.addUnknown(OTHER_FIELDS).row;
  // A replacement also removes the fields that it lacks.
  if (!Object.keys(update)[0]?.startsWith('$'))
    return values.add(OTHER_FIELDS, null).addAll(update).row;
  for (const [operator, operands] of Object.entries(update)) {
    if (STORES_OPERAND.has(operator)) values.addAll(operands);
    else if (!isPlainObject(operands)) values.addUnknown(OTHER_FIELDS);
    else {
      for (const [path, operand] of Object.entries(operands)) {
        if (ONLY_REMOVES.has(operator)) values.add(path, null);
        else if (COMPUTES.has(operator)) values.addUnknown(path);
        else if (operator === '$rename')
          values.add(path, null).addUnknown(String(operand));
        else values.addUnknown(OTHER_FIELDS);
      }
    }
  }
  return values.row;
}

/** Gives a LoopBack `where` that matches at least what a filter does. Under a collation, text is no lookup value. */
export function whereOf(filter: unknown, hasCollation: boolean): Row {
  if (filter == null) return {};
  if (!isPlainObject(filter) || filter.toBSON) return ANY_FIELD_CLAUSE;
  const clauses = Object.entries(filter).map(([path, condition]): Row => {
    if (path === '$comment') return {};
    if (!path.startsWith('$')) {
      const clause = {
        [fieldOf(path)]: conditionOf(path, condition, hasCollation),
      };
      // Beside `$in` or `$eq`, another operator may come to hold with any change to the field.
      const hasMore =
        isPlainObject(condition) && Object.keys(condition).length > 1;
      return hasMore ? {and: [clause, {[fieldOf(path)]: NO_KEY}]} : clause;
    }
    if (!Array.isArray(condition)) return ANY_FIELD_CLAUSE;
    const parts = condition.map(each => whereOf(each, hasCollation));
    if (path === '$and') return {and: parts};
    if (path === '$or') return {or: parts};
    // An empty alternative keeps the cache from going by a value, and the fields still count.
    return path === '$nor' ? {or: [...parts, {}]} : ANY_FIELD_CLAUSE;
  });
  return clauses.length === 1 ? clauses[0] : {and: clauses};
}

function conditionOf(
  path: string,
  condition: unknown,
  hasCollation: boolean,
): object {
  // An element may move to a position without being written. A part of an id is no id.
  if (/\.\d+(?:\.|$)|^_id\./.test(path)) return NO_KEY;
  let values = [condition];
  if (isPlainObject(condition))
    values = Array.isArray(condition.$in) ? condition.$in : [condition.$eq];
  const found = values.map(lookupValueOf);
  const isUsable = (lookupValue?: LookupValue): boolean =>
    lookupValue !== undefined &&
    !(hasCollation && typeof lookupValue === 'string');
  return found.every(isUsable) ? {inq: found} : NO_KEY;
}
