import {LRUCache} from 'lru-cache';
import {Indescribable} from '../service/values/describe';
import {HiddenRead} from './hidden-properties';
import {Classes, restore} from './result-types';

/** A JSON body, and what `typesOf` gave for its result. */
export interface JsonBody {
  body: Buffer;
  types: string;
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
      sizeCalculation: (_, {body}) => OVERHEAD + BYTES_PER_BYTE * body.length,
    });
  }

  /**
   * Gives a value that must not be changed, or `undefined` when it holds a class
   * that this process has not seen yet.
   */
  get(
    json: JsonBody,
    classes: Classes,
    onHiddenRead: HiddenRead,
  ): {value: unknown} | undefined {
    let found = this.parsed.get(json);
    if (found) return found;
    const find = (name: string): object | undefined =>
      classes.get(name) ?? this.models.get(name);
    try {
      found = {
        value: restore(String(json.body), json.types, find, onHiddenRead),
      };
    } catch (error) {
      if (error instanceof Indescribable) return undefined;
      throw error;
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
