import {Changes, foldId, idText, StoredModel} from '@loopwire/core/data';
import {Row} from '../schema/types';

/** What the feed needs of a `WatchedModel`. */
interface FeedModel extends StoredModel {
  headers: Record<string, string>;
  tagNames: string[];
  toRecord(row: Row, options: Changes['options']): Promise<unknown>;
  visiblePartOf(data: Row): unknown;
  copyIfPlain(row: Row): Row | undefined;
}

/** Records of one model that changed in the same way. */
export interface Batch extends Changes {
  model: FeedModel;
  /** The records as published, if they were prepared before the commit. */
  records?: unknown[];
}

/** What a write may have changed. With `all`, any record of the model. */
export interface Touched extends Pick<Batch, 'model' | 'ids'> {
  all?: boolean;
}

/** Splits a batch so that each part can be read with one query. */
export function* pagesOf(batch: Batch): Generator<Batch> {
  const {model, ids, rows, records} = batch;
  if (ids.length <= model.pageSize) {
    yield batch;
    return;
  }
  for (let from = 0; from < ids.length; from += model.pageSize) {
    const to = from + model.pageSize;
    yield {
      ...batch,
      ids: ids.slice(from, to),
      rows: rows?.slice(from, to),
      records: records?.slice(from, to),
    };
  }
}

// Tags are passed as arguments, and a call can take only so many.
const MAX_TAGS = 1000;

/** Yields the cache tags of some changes: one list for each call to the cache. */
export function* tagsOf(batches: Touched[]): Generator<string[]> {
  const tags = new Set<string>();
  for (const {model, ids, all} of batches) {
    for (const name of model.tagNames) {
      tags.add(name);
      // The cache gives this tag to every entry with a templated `Name:…` tag.
      if (all) tags.add(`${name}:{*}`);
      for (const id of ids) {
        const text = idText(id);
        // A route may be asked for the id in another spelling, such as another
        // case. Its entry also has the folded tag, which all spellings share.
        tags.add(`${name}:${text}`).add(`${name}:${foldId(text)}`);
        if (tags.size < MAX_TAGS) continue;
        yield [...tags];
        tags.clear();
      }
    }
  }
  if (tags.size > 0) yield [...tags];
}
