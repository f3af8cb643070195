// The tags by which entries depend on a database.
//
//   Tag                   An entry gets it by      It is invalidated by
//   $db/shop/**           any read                 a write to unknown tables
//   $db/shop/*            a read of unknown tables every write
//   $db/shop/todo         every read of it         a bulk write, or raw SQL
//   $db/shop/todo?id=5    a query by a key         a write that names the value
//   $db/shop/todo/*       any other query          every write to it
//   $db/*/todo            every read of it         invalidate(tableTag('todo'))
//   $db/*/*               a read of unknown tables invalidating any tableTag
//   $table/todo           declaring it             every write to it
//   $table/*              declaring any table      a write to unknown tables
//
// Entries of earlier releases have `$db/shop`. On a shared store, every write
// invalidates that too, because their other tags were not made from the catalog.
import {tableNameOf} from '@loopwire/core/data';
import {show} from '@loopwire/core/internal';
import {invalidArgument} from '../names';

const TRACKED = '$db/';
const DECLARED = '$table/';
export const ANY_DECLARED_TABLE = `${DECLARED}*`;
export const ANY_TABLE_READER = `${TRACKED}*/*`;

/** What the tracked databases know of the names in `tableTag`s. */
export interface TableLookup {
  /** Gives the tags of the tables beneath a view, or above a partition. */
  relatedTo(tag: string): string[];
  /** Reports each `tableTag` whose table no tracked database has. It never rejects. */
  check(tags: readonly string[]): Promise<unknown> | undefined;
}

/** Escapes a name for a tag, in lower case because databases may ignore case. */
export function segmentOf(name: string): string {
  const escape = (char: string): string =>
    `%${char.charCodeAt(0).toString(16)}`;
  return name.toLowerCase().replace(/[%/?*=]/g, escape);
}

/**
 * Gives the tag for a table on any datasource, for use with `track`. An entry
 * that has the tag is removed by each write to that table. Invalidating the tag
 * removes each entry that read that table, in raw SQL or through a view too.
 *
 * @param table - A table's name, with or without its schema, or a model class.
 *
 * @example
 * ```ts
 * const cache = new CacheService({url: process.env.REDIS_URL});
 * await cache.invalidate(tableTag('public.issue'));
 * await cache.flush();
 * await cache.close();
 * ```
 */
export function tableTag(table: string | {definition?: object}): string {
  const name = tableNameOf(table);
  if (name) return declaredTag(name);
  throw invalidArgument(
    `tableTag needs a table's name or a model class, not ${show(table)}`,
  );
}

/** What `tableTag` gives for a name that needs no cleaning. */
export function declaredTag(name: string): string {
  return DECLARED + segmentOf(name);
}

/** Gives the name in a `tableTag`, or `undefined` for any other tag. */
export function declaredNameOf(tag: string): string | undefined {
  if (!tag.startsWith(DECLARED) || tag === ANY_DECLARED_TABLE) return undefined;
  return tag
    .slice(DECLARED.length)
    .replace(/%(..)/g, (_all, hex) => String.fromCharCode(parseInt(hex, 16)));
}

/** The tag that each reader of a table has, on any database. */
export function readerTag(name: string): string {
  return `${TRACKED}*/${segmentOf(name)}`;
}

/** Each tag of a database begins with this. */
export function databasePrefix(identity: string): string {
  return TRACKED + segmentOf(identity);
}

export function anyWriteTo(tag: string): string {
  return `${tag}/*`;
}

/** Adds to an entry's tags those by which writes reach its `tableTag`s. */
export function withWriteTags(
  tags: readonly string[],
  lookup?: TableLookup,
): readonly string[] {
  if (!tags.some(isDeclared)) return tags;
  void lookup?.check(tags);
  const declared = declaredIn(tags, lookup).map(withoutSchema);
  return [...new Set([...tags, ...declared, ANY_DECLARED_TABLE])];
}

/** Adds to the tags of an invalidation those that the readers of its `tableTag`s have. */
export function withReaderTags(tags: string[], lookup?: TableLookup): string[] {
  if (!tags.some(isDeclared)) return tags;
  const more = declaredIn(tags, lookup).flatMap(tag => [
    withoutSchema(tag),
    readerTag(declaredNameOf(tag)!),
  ]);
  return [...new Set([...tags, ...more, ANY_TABLE_READER])];
}

function isDeclared(tag: string): boolean {
  return declaredNameOf(tag) !== undefined;
}

function declaredIn(tags: readonly string[], lookup?: TableLookup): string[] {
  return tags
    .filter(isDeclared)
    .flatMap(tag => [tag, ...(lookup?.relatedTo(tag) ?? [])]);
}

function withoutSchema(tag: string): string {
  return DECLARED + tag.slice(Math.max(tag.indexOf('.') + 1, DECLARED.length));
}

export function isTracked(tag: string): boolean {
  return tag.startsWith(TRACKED);
}

/** Gives the table's own tag, if `tag` stands for some of its records. */
export function tableOf(tag: string): string | undefined {
  const at = isTracked(tag) ? tag.indexOf('?') : -1;
  return at < 0 ? undefined : tag.slice(0, at);
}
