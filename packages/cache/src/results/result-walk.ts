// Takes a route's result apart for an entry: its JSON, its classes, and its hidden
// properties. An interceptor may replace the result before it is sent, so the walk
// must end quickly even where `JSON.stringify` would not.
import {memoize} from '@loopwire/core/loopback';
import {types} from 'node:util';
import {copyOf} from '../service/values/copy';
import {Indescribable} from '../service/values/describe';
import {setOwn} from '../service/values/snapshot';
import {HiddenValues, hiddenNamesOf} from './hidden-properties';
import {Classes, HIDDEN, isWholeInFields} from './result-types';

const MAX_DEPTH = 256;
/** This is more than an object's brackets take, so that it also bounds the walk. */
const OBJECT_BYTES = 16;
const HIDDEN_MODEL_BYTES = 200;

type Key = string | number;
type Fields = Record<string, unknown>;

/**
 * What is wanted of a value. A LoopBack model converts all that it holds at once,
 * so the types come from its fields, and the data from its `toJSON()`.
 */
type WalkMode = 'both' | 'types' | 'data';

export interface ResultParts {
  /** Is `undefined` where `JSON.stringify` gives that. */
  json?: string;
  /** The result's `TypeTree` as text, which is empty for plain JSON. */
  types: string;
  hidden?: HiddenValues;
}

/** Says that a result would pass `memory.maxEntryBytes`. */
export class Oversized extends Indescribable {}

/** Throws `Indescribable`, or what a getter or `toJSON()` in the result throws. */
export function takeApart(
  result: unknown,
  classes: Classes,
  maxBytes: number,
): ResultParts {
  const walk = new ResultWalk(classes, maxBytes);
  const json = JSON.stringify(walk.visit(result, '', 'both'));
  const hidden = walk.hidden.models.length > 0 ? walk.hidden : undefined;
  return {json, types: walk.type, hidden};
}

class ResultWalk {
  /** The type of the value that was visited last. */
  type = '';
  readonly hidden: HiddenValues = {models: [], size: 0};
  private size = 0;
  private readonly ancestors: object[] = [];
  /** The key of each ancestor in its parent. */
  private readonly keys: Key[] = [];

  constructor(
    private readonly classes: Classes,
    private readonly maxBytes: number,
  ) {}

  /** Gives data with the value's JSON, whose getters and `toJSON()` have all run. */
  visit(value: unknown, key: Key, wanted: WalkMode): unknown {
    if (!isObject(value)) {
      this.spend(typeof value === 'string' ? value.length + 2 : 1);
      this.type = '';
      return value;
    }
    this.enter(value, key);
    const data = this.convert(value, key, wanted);
    this.leave();
    return data;
  }

  private convert(value: object, key: Key, wanted: WalkMode): unknown {
    const {toJSON} = value as {toJSON?: unknown};
    const isPlain = hasNoClass(value);
    if (typeof toJSON !== 'function') {
      if (isPlain || wanted === 'data') return this.copy(value, wanted);
      if (!isWholeInFields(value)) throw notRestored(value);
      const data = this.copy(value, wanted);
      this.addClass(value, '');
      return data;
    }
    if (toJSON === Date.prototype.toJSON && types.isDate(value)) {
      this.type = '{"class":"Date"}';
      return value;
    }
    if (toJSON === Buffer.prototype.toJSON && Buffer.isBuffer(value)) {
      this.spend(2 * value.length);
      this.type = '{"class":"Buffer"}';
      return value;
    }
    const json = (of: WalkMode): unknown =>
      this.copy(wanted === 'types' ? null : toJSON.call(value, `${key}`), of);
    if (isPlain || wanted === 'data') return json(wanted);
    const isStock = toJSON === stockToJsonOf(Object.getPrototypeOf(value));
    const names = hiddenNamesOf(value, isStock);
    const mark = this.keepHidden(value, names) ? `,${HIDDEN}` : '';
    if (!isStock) {
      const data = json(wanted);
      this.addClass(value, `,"converted":true${mark}`);
      return data;
    }
    // The fields come first, as `toJSON()` has no limit of its own.
    const before = this.size;
    const fields = this.copyFields(value, 'types', names);
    // Most models hold no object but dates, so their JSON needs no second walk.
    if (Object.values(fields).every(isFlat)) {
      this.addClass(value, mark);
      return wanted === 'types' ? null : toJSON.call(value);
    }
    const {type, size} = this;
    this.size = before;
    const data = json('data');
    this.size = Math.max(this.size, size);
    this.type = type;
    this.addClass(value, mark);
    return data;
  }

  /** Copies what has been converted, or needs no converting. */
  private copy(value: unknown, wanted: WalkMode): unknown {
    if (!isObject(value)) return this.visit(value, '', wanted);
    if (Array.isArray(value)) return this.copyItems(value, wanted);
    this.type = '';
    if (typeof value === 'function') return undefined;
    if (Object.getPrototypeOf(value) !== Object.prototype) {
      if (types.isBoxedPrimitive(value) || isRawJson?.(value)) return value;
      // Count the items first, as JSON has a field for each of them.
      if (types.isTypedArray(value)) this.spend(OBJECT_BYTES * value.length);
    }
    return this.copyFields(value, wanted);
  }

  private copyFields(value: object, wanted: WalkMode, omit?: string[]): Fields {
    const copy: Fields = {...value};
    let fields = '';
    for (const key of Object.keys(copy)) {
      if (omit?.includes(key)) continue;
      const item = copy[key];
      const data = this.visit(item, key, wanted);
      if (data !== item) copy[key] = data;
      if (data !== undefined) this.spend(key.length + 3);
      if (this.type && wanted !== 'data') {
        fields += `${fields && ','}${JSON.stringify(key)}:${this.type}`;
      }
    }
    this.type = fields && `{"fields":{${fields}}}`;
    return copy;
  }

  private copyItems(items: unknown[], wanted: WalkMode): unknown[] {
    const {length} = items;
    this.spend(length);
    const copy = new Array<unknown>(length);
    const runs: [count: number, type: string][] = [];
    let last: (typeof runs)[number] | undefined;
    for (let index = 0; index < length; index++) {
      copy[index] = this.visit(items[index], index, wanted);
      if (last?.[1] === this.type) last[0]++;
      else runs.push((last = [1, this.type]));
    }
    this.type = runs.some(([, type]) => type)
      ? `{"items":[${runs.map(([n, type]) => `[${n},${type || null}]`)}]}`
      : '';
    return copy;
  }

  /** Adds the value's class, and `marks`, to the type of its fields. */
  private addClass(value: object, marks: string): void {
    const prototype: object = Object.getPrototypeOf(value);
    const name = classNameOf(value);
    if (name === undefined) throw notRestored(value);
    if (!this.classes.add(name, prototype)) {
      throw new Indescribable(`holds two classes that are named ${name}`);
    }
    const rest = this.type ? `,${this.type.slice(1)}` : '}';
    this.type = `{"class":${JSON.stringify(name)}${marks}${rest}`;
  }

  /** Copies a model's hidden properties, and gives whether any has a value. */
  private keepHidden(model: object, names: string[]): boolean {
    let fields: Fields | undefined;
    const before = this.size;
    for (const name of names) {
      const value = (model as Fields)[name];
      if (value === undefined || typeof value === 'function') continue;
      this.checkCopyable(value);
      setOwn((fields ??= {}), name, copyOf(value));
    }
    if (!fields) return false;
    this.hidden.size += HIDDEN_MODEL_BYTES + this.size - before;
    const prototype = Object.getPrototypeOf(model);
    this.hidden.models.push({path: this.keys.slice(1), prototype, fields});
    return true;
  }

  private checkCopyable(value: unknown): void {
    if (!isObject(value)) return void this.visit(value, '', 'types');
    this.enter(value, '');
    if (Buffer.isBuffer(value)) this.spend(value.length);
    else if (!types.isDate(value)) {
      if (Array.isArray(value)) this.spend(value.length);
      else if (!isWholeInFields(value)) throw notRestored(value);
      for (const item of Object.values(value)) this.checkCopyable(item);
    }
    this.leave();
  }

  private enter(value: object, key: Key): void {
    const {ancestors} = this;
    if (ancestors.includes(value)) throw new Indescribable('contains itself');
    if (ancestors.push(value) > MAX_DEPTH) {
      throw new Indescribable(`is over ${MAX_DEPTH} levels deep`);
    }
    this.keys.push(key);
    this.spend(OBJECT_BYTES);
  }

  private leave(): void {
    this.ancestors.pop();
    this.keys.pop();
  }

  private spend(bytes: number): void {
    if ((this.size += bytes) <= this.maxBytes) return;
    throw new Oversized('is larger than "memory.maxEntryBytes"');
  }
}

// Node has `JSON.rawJSON` from version 21.
const {isRawJSON: isRawJson} = JSON as {isRawJSON?(value: object): boolean};

function isObject(value: unknown): value is object {
  return typeof value === 'object'
    ? value !== null
    : typeof value === 'function';
}

function isFlat(value: unknown): boolean {
  return !isObject(value) || types.isDate(value);
}

/** Whether the value has no class that an interceptor could go by. */
function hasNoClass(value: object): boolean {
  if (Array.isArray(value) || typeof value === 'function') return true;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

function classNameOf(value: object): string | undefined {
  const type: unknown = Object.getPrototypeOf(value)?.constructor;
  const name: unknown = typeof type === 'function' && type.name;
  return typeof name === 'string' ? name : undefined;
}

function notRestored(value: object): Indescribable {
  const name = classNameOf(value);
  const what = name ? `a ${name}` : 'an object of an unknown class';
  return new Indescribable(`holds ${what}, which its JSON does not restore`);
}

/** Gives LoopBack's `toJSON` for a model class that overrides no conversion, or `null`. */
const stockToJsonOf = memoize((prototype: object): unknown => {
  if (!Object.hasOwn(prototype, 'toJSON')) {
    const base: object | null = Object.getPrototypeOf(prototype);
    const isInherited = base && !Object.hasOwn(prototype, 'toObject');
    return isInherited ? stockToJsonOf(base) : null;
  }
  const isStock =
    prototype.constructor?.name === 'Model' && 'toObject' in prototype;
  return isStock ? Reflect.get(prototype, 'toJSON') : null;
});
