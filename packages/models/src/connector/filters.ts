import {modelsError} from '../errors';
import {Row} from '../schema/types';
import {isPlain} from '../wire';

/** The juggler turns patterns into `RegExp`s, which JSON would make `{}`. */
export function portable(value: unknown, key?: string): unknown {
  if (Array.isArray(value)) return value.map(item => portable(item));
  if (value instanceof RegExp) {
    if (key === 'regexp') return String(value);
    const message = `A RegExp cannot be sent in ${key ? `"${key}"` : 'a list'}: use {regexp: …}`;
    throw modelsError('INVALID_FILTER', message);
  }
  // JSON would make these null, which matches other records.
  if (typeof value === 'number' && !Number.isFinite(value)) {
    throw modelsError('INVALID_FILTER', `${value} cannot be sent in a filter`);
  }
  if (!isPlain(value)) return value;
  const copy: Row = {};
  for (const name in value) copy[name] = portable(value[name], name);
  return copy;
}

/** The id, where `where` is nothing but one. */
export function onlyId(where: Row | undefined, idName: string): unknown {
  const id = where?.[idName];
  const scalar = typeof id === 'string' || typeof id === 'number';
  return scalar && Object.keys(where!).length === 1 ? id : undefined;
}
