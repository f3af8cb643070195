import {LRUCache} from 'lru-cache';
import {addHidden, HIDDEN_VALUES, HiddenValues} from './hidden-properties';
import {Classes, hasHidden, restore, UNKNOWN_TYPES} from './result-types';

/** A JSON body, and what it leaves out of its result. */
export interface JsonBody {
  body: Buffer;
  types: string;
  [HIDDEN_VALUES]?: HiddenValues;
}

/** Whether the result had hidden properties, and this process does not have them. */
export function lacksHidden(json: JsonBody): boolean {
  return !json[HIDDEN_VALUES] && hasHidden(json.types);
}

// Parsed JSON takes several times the room of its text.
const BYTES_PER_BYTE = 6;
const OVERHEAD = 256;

/** Parsed bodies, kept so that a hit costs a copy and not a parse. */
export class ParsedBodies {
  private readonly parsed: LRUCache<JsonBody, {value: unknown}>;

  constructor(
    maxBytes: number,
    private readonly models: Classes,
  ) {
    this.parsed = new LRUCache({
      maxSize: Math.ceil(maxBytes),
      sizeCalculation: (_, json) =>
        OVERHEAD +
        BYTES_PER_BYTE * json.body.length +
        (json[HIDDEN_VALUES]?.size ?? 0),
    });
  }

  /**
   * Gives a value that must not be changed. It gives `undefined` if this process
   * lacks one of its classes or its hidden properties, or if the body is damaged.
   */
  get(json: JsonBody, classes: Classes): {value: unknown} | undefined {
    let found = this.parsed.get(json);
    if (found) return found;
    if (json.types === UNKNOWN_TYPES || lacksHidden(json)) return undefined;
    const find = (name: string): object | undefined =>
      classes.get(name) ?? this.models.get(name);
    try {
      found = {value: restore(String(json.body), json.types, find)};
      if (json[HIDDEN_VALUES]) addHidden(found.value, json[HIDDEN_VALUES]);
    } catch {
      // The method then runs, and its result replaces the entry.
      return undefined;
    }
    this.parsed.set(json, found);
    return found;
  }
}

/** Whether a copy of a parsed body would still give the same JSON. */
export function isUnchanged(copy: unknown, original: unknown): boolean {
  if (typeof original !== 'object' || original === null)
    return copy === original;
  if (typeof copy !== 'object' || copy === null) return false;
  if (Object.getPrototypeOf(copy) !== Object.getPrototypeOf(original)) {
    return false;
  }
  if (Array.isArray(original)) {
    const items = copy as unknown[];
    return (
      items.length === original.length &&
      original.every((item, index) => isUnchanged(items[index], item))
    );
  }
  if (original instanceof Date) return +original === +(copy as Date);
  if (Buffer.isBuffer(original)) return original.equals(copy as Buffer);
  const keys = Object.keys(original);
  let index = 0;
  for (const key in copy) {
    if (key !== keys[index++]) return false;
    const [a, b] = [copy[key as never], original[key as never]];
    if (a !== b && !isUnchanged(a, b)) return false;
  }
  return index === keys.length;
}
