import {foldId} from '@loopwire/core/data';
import {idText} from '../wire';
import {Touched} from './batch';

// Tags are arguments, and a call can take only so many.
const MAX_TAGS = 1000;

/** The cache tags of some changes, a list for each call to the cache. */
export function* tagsOf(batches: Touched[]): Generator<string[]> {
  const tags = new Set<string>();
  for (const {table, ids, all} of batches) {
    for (const name of table.tagNames) {
      tags.add(name);
      // Each entry that a template has tagged `Name:…` has this one too.
      if (all) tags.add(`${name}:{*}`);
      for (const id of ids) {
        const text = idText(id);
        // A route's template gives the folded tag too, however it was asked.
        tags.add(`${name}:${text}`).add(`${name}:${foldId(text)}`);
        if (tags.size < MAX_TAGS) continue;
        yield [...tags];
        tags.clear();
      }
    }
  }
  if (tags.size > 0) yield [...tags];
}
