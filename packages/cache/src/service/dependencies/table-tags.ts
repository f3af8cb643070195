// The tags by which entries depend on a database. A read has, and a write
// invalidates:
//
//   $db/source              every read            raw SQL that writes; a migration
//   $db/source/*            raw SQL that reads    every write
//   $db/source/todo         every read of it      a bulk write
//   $db/source/todo/*       any other query       every write to it
//   $db/source/todo?id=5    a query by a key      a write that names the value
//   $db/*/todo              every read of it      invalidate(tableTag('todo'))
//   $table/todo             who declares it       every write to it
import {show} from '@loopwire/core/internal';
import {invalidArgument} from '../names';

const TRACKED = '$db/';
const DECLARED = '$table/';

/** Databases may fold case, so names do too. */
export function segmentOf(name: string): string {
  return name.toLowerCase().replace(/[%/?*=]/g, escape);
}

function escape(character: string): string {
  return `%${character.charCodeAt(0).toString(16)}`;
}

/**
 * Under `track`, the tag for a table on any datasource. An entry that has it goes
 * with each write to that table, and invalidating it removes each entry that read
 * that table.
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

/** What the readers of a table have, given its `tableTag`. */
export function readersOf(tag: string): string[] {
  return tag.startsWith(DECLARED)
    ? [`${TRACKED}*/${tag.slice(DECLARED.length)}`]
    : [];
}

export function isTracked(tag: string): boolean {
  return tag.startsWith(TRACKED);
}

/** The table's own tag, for a tag that stands for some of its records. */
export function tableOf(tag: string): string | undefined {
  const at = isTracked(tag) ? tag.indexOf('?') : -1;
  return at < 0 ? undefined : tag.slice(0, at);
}
