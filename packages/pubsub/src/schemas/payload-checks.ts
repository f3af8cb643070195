// What happens to a payload before Ajv validates it.
import {messageOf} from '@loopwire/core/internal';
import {decode, JSON_TYPE} from '../payloads/codec';
import {SchemaMismatchError} from './mismatch';
import {definitionsIn} from './subschemas';
import type {JsonSchema} from './types';

const STRUCTURES = ['object', 'array', 'null'];

/**
 * Many clients label JSON as text or as bytes. Where the schema could take
 * neither, such a body is read as JSON.
 */
export function jsonReaderFor(
  schema: JsonSchema,
): (payload: unknown, topic: string) => unknown {
  const named = {...schema.$defs, ...definitionsIn(schema)};
  const refusesText = wantsStructure(schema, named);
  return (payload, topic) => {
    const isText = typeof payload === 'string' && refusesText;
    if (!isText && !Buffer.isBuffer(payload)) return payload;
    try {
      return decode({body: payload as string | Buffer, contentType: JSON_TYPE});
    } catch (error) {
      const message = `is not JSON: ${messageOf(error)}`;
      throw SchemaMismatchError.at(topic, '', message);
    }
  };
}

/** Whether only an object or array fits, or perhaps `null`. */
function wantsStructure(
  {$ref, type, allOf, anyOf, oneOf}: JsonSchema,
  named: Record<string, JsonSchema | undefined>,
): boolean {
  const name = String($ref).split('/').at(-1)!;
  // A definition is followed once, as it may lead back to itself.
  const wants = (inner: JsonSchema | undefined): boolean =>
    !!inner && wantsStructure(inner, {...named, [name]: undefined});
  return (
    [type].flat().every(each => STRUCTURES.includes(each)) ||
    [named[name], ...(allOf ?? [])].some(wants) ||
    [anyOf, oneOf].some(choices => choices?.every(wants))
  );
}

function startsWithKey(key: string, name: string): boolean {
  return key === name || key.startsWith(`${name}.`);
}

/** Refuses the keys that LoopBack's body parser refuses, such as `__proto__`. */
export function checkKeys(
  payload: unknown,
  topic: string,
  prohibited: string[] = [],
): void {
  const names = ['__proto__', 'constructor.prototype', ...prohibited];
  // This does not recurse, because a payload may be deeper than the stack.
  const waiting: [value: unknown, path: string][] = [[payload, '']];
  for (const [value, path] of waiting) {
    if (typeof value !== 'object' || !value) continue;
    const isConstructor = path.endsWith('/constructor');
    for (const [key, inner] of Object.entries(value)) {
      if (
        names.some(name => startsWithKey(key, name)) ||
        (isConstructor && startsWithKey(key, 'prototype'))
      ) {
        throw SchemaMismatchError.at(topic, `${path}/${key}`, 'is reserved');
      }
      if (typeof inner === 'object') waiting.push([inner, `${path}/${key}`]);
    }
  }
}
