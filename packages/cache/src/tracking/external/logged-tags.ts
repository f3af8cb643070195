// Describes a logged change as a repository's write, so that both invalidate alike.
import {
  LoggedChange,
  LoggedRow,
  MAX_LOGGED_LENGTH,
  Row,
  WriteAction,
} from '@loopwire/core/data';
import {TagSet} from '../../service/dependencies/tag-set';
import {ModelTags} from '../model-tags';
import {sideEffectOf, tagsOfWrite} from '../write-tags';
import {FollowedTables} from './followed-tables';

/** Adds the tags of some changes to `found`. */
export function addTagsOfChanges(
  found: TagSet,
  changes: LoggedChange[],
  followed: FollowedTables,
): void {
  const {database} = followed.tags;
  for (const change of changes) {
    const tags = followed.tagsOf(change.table);
    if (!tags) continue;
    for (const action of actionsOf(change, tags)) {
      for (const tag of tagsOfWrite(tags, action)) found.add(tag);
      for (const table of sideEffectOf(tags, action)?.writes.tables ?? []) {
        // A followed table logs what reaches it, which is more exact.
        const isLogged =
          database.cascadesFireTriggers && followed.tagsOf(table.qualifiedName);
        if (!isLogged)
          followed.tags.bulkWrite(table).forEach(tag => found.add(tag));
      }
    }
  }
}

function actionsOf({rows}: LoggedChange, tags: ModelTags): WriteAction[] {
  if (!rows) return [{type: 'unknown'}];
  const id = tags.id?.property ?? '';
  const where = (some: LoggedRow[]): Row => ({
    [id]: {inq: some.map(row => row[id])},
  });
  if (rows.old.length === 0) return [{type: 'create', rows: rows.new}];
  if (rows.new.length === 0) return [{type: 'remove', where: where(rows.old)}];
  return rows.new.map(row => {
    const namesakes = rows.old.filter(old => old[id] === row[id]);
    // Unless its id picks one old row, any of those may have become this one.
    const old =
      namesakes.length === 1
        ? namesakes[0]
        : rows.old.length === 1
          ? rows.old[0]
          : undefined;
    const hasSameIds = rows.old.every(each =>
      rows.new.some(other => other[id] === each[id]),
    );
    return old && (hasSameIds || rows.old.length === 1)
      ? {
          type: 'update',
          where: where([old]),
          values: changedValues(tags, row, old),
        }
      : {
          type: 'update',
          where: where(rows.old),
          values: changedValues(tags, row),
        };
  });
}

/** A column that is not logged, or was cut short, may have changed to any value. */
function changedValues(tags: ModelTags, row: LoggedRow, old?: LoggedRow): Row {
  const values: Row = {};
  for (const {property} of tags.columns) {
    const value = row[property];
    const isWhole =
      value !== undefined && (value?.length ?? 0) < MAX_LOGGED_LENGTH;
    if (!isWhole || value !== old?.[property]) values[property] = value;
  }
  return values;
}
