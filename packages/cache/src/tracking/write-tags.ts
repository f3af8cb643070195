import {
  Effect,
  Row,
  ROW_VERBS,
  TableWrite,
  WriteAction,
} from '@loopwire/core/data';
import {ModelTags} from './model-tags';

/** A write to more records than this counts as one to the whole table. */
const MAX_RECORDS = 100;

export function tagsOfWrite(tags: ModelTags, action: WriteAction): string[] {
  const narrow = tags.id && tagsOfRecords(tags, action);
  return tags.everyWrite.concat(narrow ?? tags.tableTag);
}

/** What a write sets off in the database, if anything: cascades, triggers and their like. */
export function sideEffectOf(
  tags: ModelTags,
  action: WriteAction,
): Effect | undefined {
  const {table, databaseTags} = tags;
  if (!table?.hasSideEffects) return undefined;
  return databaseTags.catalog.effectOfWrite(table, tableWriteOf(tags, action));
}

function tableWriteOf(tags: ModelTags, action: WriteAction): TableWrite {
  // A connector never sets the id, though a client often sends it with its changes.
  const columnsWhere = (isSet: (property: string) => boolean): string[] =>
    tags.columns
      .filter(({property}) => property !== tags.idProperty && isSet(property))
      .map(({name}) => name.toLowerCase());
  switch (action.type) {
    case 'create':
      return {verbs: ['insert']};
    case 'remove':
      return {verbs: ['delete']};
    case 'update':
      return {
        verbs: ['update'],
        columns: columnsWhere(property => property in action.values),
      };
    case 'replace':
    case 'upsert':
      return {
        verbs: ['insert', 'update'],
        columns: columnsWhere(() => true),
      };
    default:
      return {verbs: ROW_VERBS};
  }
}

/** Gives `undefined` where it is not known which records were written. */
function tagsOfRecords(
  tags: ModelTags,
  action: WriteAction,
): string[] | undefined {
  switch (action.type) {
    case 'create': {
      const {rows} = action;
      if (rows.length === 1) return created(tags, rows[0]);
      if (rows.length > MAX_RECORDS) return undefined;
      return [...new Set(rows.flatMap(row => created(tags, row)))];
    }
    case 'update':
      return updated(tags, action.where, action.values);
    case 'replace':
      return replaced(tags, action.row);
    case 'remove':
      return idTagsIn(tags, action.where)?.concat(tags.removalTag);
    default:
      return undefined;
  }
}

function created(tags: ModelTags, row: Row): string[] {
  const hasDefaults = !tags.databaseTags.database.storesValuesAsGiven;
  return tags.columnsFor(row).flatMap(column => {
    const value = row[column.property];
    if (column.isAutomatic) return column.anyValueTag;
    if (value === null)
      return column === tags.id || column.replacesNull
        ? column.anyValueTag
        : [];
    if (value === undefined && !hasDefaults) return [];
    // A column that is left out gets the database's default, which is not known.
    return tags.storedValueTags(column, value);
  });
}

function updated(
  tags: ModelTags,
  where: unknown,
  values: Row,
): string[] | undefined {
  const found = idTagsIn(tags, where);
  if (!found) return undefined;
  const isSingle = found.length === 1;
  for (const column of tags.columnsFor(values)) {
    const value = values[column.property];
    if (value === undefined || column.isAutomatic) {
      const mayChange = !!column.isAutomatic || column.property in values;
      if (mayChange && column !== tags.id) {
        found.push(column.tag, column.anyValueTag);
      }
      continue;
    }
    const valueTags = tags.storedValueTags(column, value);
    // A client often sends the id back, unchanged, with its changes.
    if (column === tags.id && isSingle && found[0] === valueTags[0]) continue;
    found.push(column.tag);
    if (value !== null || column.replacesNull) found.push(...valueTags);
  }
  return found;
}

function replaced(tags: ModelTags, row: Row): string[] | undefined {
  const id = tags.id!;
  const isFoundById = id.property === tags.idProperty;
  if (!isFoundById || !tags.valueTag(id, row[id.property])) return undefined;
  const others = tags.columns.filter(column => column !== id);
  return [...created(tags, row), ...others.map(column => column.tag)];
}

function idTagsIn(tags: ModelTags, where: unknown): string[] | undefined {
  const condition = tags.keyConditionOf(where);
  const isFew = condition && condition.valueTags.length <= MAX_RECORDS;
  return isFew && tags.isById(condition) ? condition.valueTags : undefined;
}
