import {show} from '@loopwire/core/internal';
import {isDeepStrictEqual} from 'node:util';
import {Shape} from '../schema/shape';
import {Row} from '../schema/types';
import {visible} from '../schema/visible';
import {isPlain} from '../wire';
import {badRequest} from './requests';

// A caller never receives hidden properties, so leaving one out cannot mean
// that it should go. Only naming it changes it.

/** Whether writing this data could erase something that the caller never saw. */
export function mayErase(data: Row, shape: Shape, whole: boolean): boolean {
  if (whole) return shape.hidesAnything();
  return Object.keys(data).some(
    name => data[name] && shape.embedded(name)?.hidesAnything(),
  );
}

/** `whole` data replaces the record; other data, the properties that it has. */
export function withHidden(
  data: Row,
  stored: unknown,
  shape: Shape,
  whole = true,
): Row {
  const before = Object(stored) as Row;
  const merged = {...data};
  for (const [name, value] of Object.entries(data)) {
    const inner = shape.embedded(name);
    if (!inner?.hidesAnything() || shape.hidden.has(name)) continue;
    const old = before[name];
    if (isPlain(value)) merged[name] = withHidden(value, old, inner);
    else if (Array.isArray(value) && Array.isArray(old)) {
      merged[name] = listWithHidden(name, value, old, inner);
    }
  }
  for (const name of whole ? shape.hidden : []) {
    const kept = data[name] === undefined && before[name] !== undefined;
    if (kept && !shape.related(name)) merged[name] = before[name];
  }
  return merged;
}

/** Items are told by their ids, or else by what is visible: lists get reordered. */
function listWithHidden(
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
      sorted,
    );
  };
  const left = new Map<string, unknown[]>();
  for (const old of stored) {
    const key = keyOf(old);
    if (!left.get(key)?.push(old)) left.set(key, [old]);
  }
  let unknown = false;
  const merged = items.map(item => {
    if (!isPlain(item)) return item;
    const old = left.get(keyOf(item))?.shift();
    // One that brings hidden values of its own needs none from before.
    unknown ||= !old && isDeepStrictEqual(item, visible(item, shape));
    return withHidden(item, old, shape);
  });
  if (unknown && !ids.length && [...left.values()].some(rest => rest.length)) {
    throw badRequest(
      `An edited item of ${show(name)} would lose its hidden properties. Give ${shape.definition.name} an id, or remove and add items in separate calls`,
    );
  }
  return merged;
}

function sorted(_key: string, value: unknown): unknown {
  if (!isPlain(value)) return value;
  const names = Object.keys(value).sort();
  return Object.fromEntries(names.map(name => [name, value[name]]));
}
