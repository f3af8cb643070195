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

function actionsOf(
  {rows, action}: LoggedChange,
  tags: ModelTags,
): WriteAction[] {
  if (!rows) return [action ?? {type: 'unknown'}];
  const id = tags.id?.property ?? '';
  const where = (some: LoggedRow[]): Row => ({
    [id]: {inq: some.map(row => row[id])},
  });
  if (rows.old.length === 0) return [{type: 'create', rows: rows.new}];
  if (rows.new.length === 0) return [{type: 'remove', where: where(rows.old)}];
  // The log does not say which old row became which new one. Their ids do, if they are unique and stay.
  const oldById = new Map(rows.old.map(row => [row[id], row]));
  const newIds = new Set(rows.new.map(row => row[id]));
  const arePaired =
    oldById.size === rows.old.length &&
    [...oldById.keys()].every(each => newIds.has(each));
  return rows.new.map((row, at) => {
    const old =
      rows.old.length === 1
        ? rows.old[0]
        : arePaired
          ? oldById.get(row[id])
          : undefined;
    // Without a pair, each column counts as changed, and so the order does not matter.
    return {
      type: 'update',
      where: where([old ?? rows.old[at] ?? row]),
      values: changedValues(tags, row, old),
    };
  });
}

/** A column that is not logged, or was cut short, may have changed to any value. */
function changedValues(tags: ModelTags, row: LoggedRow, old?: LoggedRow): Row {
  const values: Row = {};
  for (const {property} of tags.columns) {
    const value = row[property];
    const isUncut =
      value !== undefined && (value?.length ?? 0) < MAX_LOGGED_LENGTH;
    if (!isUncut || value !== old?.[property]) values[property] = value;
  }
  return values;
}
