// The tags by which entries depend on a database.
//
//   Tag                     An entry gets it by   It is invalidated by
//   $db/source              any read              raw SQL that writes; a migration
//   $db/source/*            raw SQL that reads    every write
//   $db/source/todo         every read of it      a bulk write
//   $db/source/todo/*       any other query       every write to it
//   $db/source/todo?id=5    a query by a key      a write that names the value
//   $db/*/todo              every read of it      invalidate(tableTag('todo'))
//   $table/todo             declaring it          every write to it
import {show} from '@loopwire/core/internal';
import {invalidArgument} from '../names';

const TRACKED = '$db/';
const DECLARED = '$table/';

/** Escapes a name for a tag, in lower case because databases may ignore case. */
export function segmentOf(name: string): string {
  const escape = (char: string): string =>
    `%${char.charCodeAt(0).toString(16)}`;
  return name.toLowerCase().replace(/[%/?*=]/g, escape);
}

/**
 * Gives the tag for a table on any datasource, for use with `track`. An entry
 * that has the tag is removed by each write to that table. Invalidating the tag
 * removes each entry that read that table.
 */
export function tableTag(table: string): string {
  if (typeof table !== 'string' || !table.trim()) {
    throw invalidArgument(`tableTag needs a table's name, not ${show(table)}`);
  }
  return DECLARED + segmentOf(table.trim());
}

export function sourceTag(name: string): string {
  return TRACKED + segmentOf(name);
}

export function anyWriteTo(tag: string): string {
  return `${tag}/*`;
}

/** Gives the tag that a table's readers have, if `tag` is a `tableTag`. */
export function readersOf(tag: string): string[] {
  return tag.startsWith(DECLARED)
    ? [`${TRACKED}*/${tag.slice(DECLARED.length)}`]
    : [];
}

export function isTracked(tag: string): boolean {
  return tag.startsWith(TRACKED);
}

/** Gives the table's own tag, if `tag` stands for some of its records. */
export function tableOf(tag: string): string | undefined {
  const at = isTracked(tag) ? tag.indexOf('?') : -1;
  return at < 0 ? undefined : tag.slice(0, at);
}
