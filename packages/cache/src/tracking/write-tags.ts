import {Row, WriteAction} from '@loopwire/core/data';
import {anyWriteTo} from '../service/dependencies/table-tags';
import {ModelTags} from './model-tags';

/** A write to more records than this counts as one to the whole table. */
const MAX_RECORDS = 100;

export function tagsOfWrite(tags: ModelTags, action: WriteAction): string[] {
  const narrow = tags.id && tagsOfRecords(tags, action);
  return [
    anyWriteTo(tags.sourceTag),
    anyWriteTo(tags.tableTag),
    tags.declaredTag,
    ...(narrow ?? [tags.tableTag]),
  ];
}

/** Gives `undefined` where it is not known which records were written. */
function tagsOfRecords(
  tags: ModelTags,
  action: WriteAction,
): Iterable<string> | undefined {
  switch (action.type) {
    case 'create': {
      const {rows} = action;
      if (rows.length === 1) return created(tags, rows[0]);
      if (rows.length > MAX_RECORDS) return undefined;
      return new Set(rows.flatMap(row => created(tags, row)));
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
  const hasDefaults = !tags.model.database.storesValuesAsGiven;
  return tags.columns.flatMap(column => {
    const value = row[column.property];
    if (value === null) return column === tags.id ? column.anyValueTag : [];
    if (value === undefined && !hasDefaults) return [];
    // A column that is left out gets the database's default, which is not known.
    return tags.valueTag(column, value) ?? column.anyValueTag;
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
  for (const column of tags.columns) {
    const value = values[column.property];
    if (value === undefined) {
      const mayChange = column.isAutomatic || column.property in values;
      if (mayChange && column !== tags.id) {
        found.push(column.tag, column.anyValueTag);
      }
      continue;
    }
    const valueTag = tags.valueTag(column, value) ?? column.anyValueTag;
    // A client often sends the id back, unchanged, with its changes.
    if (column === tags.id && isSingle && found[0] === valueTag) continue;
    found.push(column.tag);
    if (value !== null) found.push(valueTag);
  }
  return found;
}

function replaced(tags: ModelTags, row: Row): string[] | undefined {
  const id = tags.id!;
  if (!tags.valueTag(id, row[id.property])) return undefined;
  const others = tags.columns.filter(column => column !== id);
  return [...created(tags, row), ...others.map(column => column.tag)];
}

function idTagsIn(tags: ModelTags, where: unknown): string[] | undefined {
  const condition = tags.keyConditionOf(where);
  const isFew = condition && condition.valueTags.length <= MAX_RECORDS;
  return isFew && tags.isById(condition) ? condition.valueTags : undefined;
}
