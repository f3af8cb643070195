import {privateFieldsOf} from '../../platform/classes';
import {contentsOf, Key} from './contents';

const MAX_DEPTH = 64;

/** Says that a value cannot be part of a key. Its message completes "a value that …". */
export class Indescribable extends Error {}

/**
 * Gives text that is the same for equal values, in any process, and differs for
 * others.
 */
export class Describer {
  /** Whether the order of an object's properties counts. */
  keepsOrder = false;
  /** The objects that hold the one that is being described. */
  private readonly holders: object[] = [];

  /** Throws `Indescribable`. */
  describe(value: unknown): string {
    if (typeof value === 'string') return JSON.stringify(value);
    if (typeof value === 'bigint') return `${value}n`;
    if (typeof value === 'symbol') throw new Indescribable('holds a symbol');
    if (Object(value) !== value) return String(value);
    const {holders} = this;
    if (holders.length >= MAX_DEPTH || holders.includes(value as object)) {
      throw new Indescribable('contains itself, or is too deep');
    }
    holders.push(value as object);
    try {
      return this.describeObject(value as object);
    } finally {
      holders.pop();
    }
  }

  protected describeObject(value: object): string {
    const contents = contentsOf(value);
    if (!contents) throw new Indescribable(`holds a ${kindOf(value)}`);
    const {type, items, keys} = contents;
    if (!keys) return type;
    const fields = keys.map(key =>
      this.describeField(key, Reflect.get(value, key)),
    );
    if (!this.keepsOrder) fields.sort();
    const isInstance = !items && type !== 'Object';
    const {toJSON} = value as {toJSON?: unknown};
    const hasJson = isInstance && typeof toJSON === 'function';
    // `toJSON()` may show state that is kept elsewhere.
    if (hasJson) fields.push(this.describe(toJSON.call(value)));
    fields.push(...this.describeHidden(value, isInstance && !hasJson));
    if (items) {
      const list = items.map(item => this.describe(item));
      const text = type === 'Array' ? `[${list}]` : `${type}(${list})`;
      return fields.length > 0 ? `${text}{${fields}}` : text;
    }
    if (isInstance && fields.length === 0) {
      throw new Indescribable(
        `holds a ${type || 'class instance'} with nothing to tell it from another`,
      );
    }
    return `${isInstance ? type : ''}{${fields}}`;
  }

  protected describeField(key: Key, value: unknown): string {
    const mark = typeof key === 'symbol' ? '@' : '';
    return `${mark}${JSON.stringify(String(key))}:${this.describe(value)}`;
  }

  /** Describes the private fields of an instance that has no `toJSON()` to show them. */
  protected describeHidden(value: object, isNeeded: boolean): string[] {
    const fields = isNeeded ? privateFieldsOf(value) : [];
    if (fields) return fields.map(field => this.describeField(...field));
    throw new Indescribable(
      `holds a ${kindOf(value)}, whose private fields cannot be read`,
    );
  }
}

function kindOf(value: object): string {
  return typeof value === 'function' ? 'function' : value.constructor?.name;
}
