import {isPlainObject, show} from '@loopwire/core/internal';
import {isDeepStrictEqual} from 'node:util';
import {Shape} from '../schema/shape';
import {Row} from '../schema/types';
import {visible} from '../schema/visible';
import {badRequest} from './messages';

// A caller never receives hidden properties, so a write that leaves one out must
// keep its stored value. Only a write that names the property changes it.

/**
 * Returns `data` with the stored hidden values that it leaves out. A replacement
 * overwrites the whole record, and other data only the properties that it has.
 */
export function keepHidden(
  data: Row,
  stored: unknown,
  shape: Shape,
  isReplacement = true,
): Row {
  const before = Object(stored) as Row;
  const merged = {...data};
  for (const [name, value] of Object.entries(data)) {
    const inner = shape.embedded(name);
    if (!inner?.hidesAnything() || shape.hidden.has(name)) continue;
    const old = before[name];
    if (isPlainObject(value)) merged[name] = keepHidden(value, old, inner);
    else if (Array.isArray(value) && Array.isArray(old)) {
      merged[name] = keepHiddenInList(name, value, old, inner);
    }
  }
  for (const name of isReplacement ? shape.hidden : []) {
    const kept = data[name] === undefined && before[name] !== undefined;
    if (kept && !shape.related(name)) merged[name] = before[name];
  }
  return merged;
}

/** Matches items by id, or else by visible content, since lists get reordered. */
function keepHiddenInList(
  name: string,
  items: unknown[],
  stored: unknown[],
  shape: Shape,
): unknown[] {
  const ids = Object.keys(shape.definition.properties).filter(
    each => shape.property(each)!.id && !shape.hidden.has(each),
  );
  const keyOf = (item: unknown): string => {
    const shown = Object(visible(item, shape)) as Row;
    return JSON.stringify(
      ids.length ? ids.map(id => shown[id]) : shown,
      withSortedKeys,
    );
  };
  const unmatched = new Map<string, unknown[]>();
  for (const old of stored) {
    const key = keyOf(old);
    if (!unmatched.get(key)?.push(old)) unmatched.set(key, [old]);
  }
  let hasNewItem = false;
  const merged = items.map(item => {
    if (!isPlainObject(item)) return item;
    const old = unmatched.get(keyOf(item))?.shift();
    // An item that brings its own hidden values needs no stored ones.
    hasNewItem ||= !old && isDeepStrictEqual(item, visible(item, shape));
    return keepHidden(item, old, shape);
  });
  const hasLostItem = [...unmatched.values()].some(rest => rest.length > 0);
  if (hasNewItem && hasLostItem && ids.length === 0) {
    throw badRequest(
      `An edited item of ${show(name)} would lose its hidden properties. Give ${shape.definition.name} an id, or remove and add items in separate calls`,
    );
  }
  return merged;
}

function withSortedKeys(_key: string, value: unknown): unknown {
  if (!isPlainObject(value)) return value;
  const names = Object.keys(value).sort();
  return Object.fromEntries(names.map(name => [name, value[name]]));
}
