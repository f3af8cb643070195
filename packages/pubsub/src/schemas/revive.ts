import {Field, fieldsOf} from './fields';
import {SchemaMismatchError} from './mismatch';
import type {ModelClass} from './types';

const HAS_TIME = /\d:\d\d/;
const HAS_ZONE = /(?:z|[+-]\d\d:?\d\d|gmt|utc)$/i;

/** Makes an instance of a payload that has passed the model's schema. */
export function revive(
  root: ModelClass,
  payload: unknown,
  topic: string,
): unknown {
  function refuse(path: string, message: string): never {
    throw SchemaMismatchError.at(topic, path, message);
  }

  function instanceOf(model: ModelClass, json: object, path: string): object {
    const data = json as Record<string, unknown>;
    // LoopBack copies data by assignment, so this key would replace the class.
    if (Object.hasOwn(data, 'constructor')) {
      refuse(`${path}/constructor`, 'is reserved');
    }
    for (const [name, {type, isList}] of fieldsOf(model)) {
      if (!Object.hasOwn(data, name)) continue;
      const [value, at] = [data[name], `${path}/${name}`];
      data[name] =
        isList && Array.isArray(value)
          ? value.map((item, index) => valueOf(type, item, `${at}/${index}`))
          : valueOf(type, value, at);
    }
    // A field's initializer runs after `Model`'s constructor, and a class that
    // does not extend `Model` may take no data.
    return Object.assign(new model(data), data);
  }

  function valueOf(type: Field['type'], value: unknown, path: string): unknown {
    if (value === null || value === undefined) return value;
    if (typeof type !== 'string') {
      return typeof value === 'object' ? instanceOf(type, value, path) : value;
    }
    if (type === 'date') {
      return (
        dateOf(value) ?? refuse(path, 'must be a date, or a time with its zone')
      );
    }
    if (type !== 'buffer' && type !== 'binary') return value;
    return bytesOf(value) ?? refuse(path, 'must be base64');
  }

  return valueOf(root, payload, '');
}

function dateOf(value: unknown): Date | undefined {
  let given = value as string | number;
  if (typeof given === 'string' && HAS_TIME.test(given)) {
    // The `date-time` format allows "+02", which `Date` cannot read.
    given = given.replace(/[+-]\d\d$/, '$&:00');
    if (!HAS_ZONE.test(given)) return undefined;
  }
  const date = new Date(given);
  return isNaN(date.getTime()) ? undefined : date;
}

function bytesOf(value: unknown): Buffer | undefined {
  if (typeof value !== 'string') return Buffer.from(value as Uint8Array);
  // Node drops what it cannot decode.
  const bytes = Buffer.from(value, 'base64');
  return bytes.toString('base64').startsWith(value) ? bytes : undefined;
}
