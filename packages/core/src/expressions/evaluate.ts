import {Exchange, Expression} from './types';

const ARRAY_INDEX = /^(?:0|[1-9]\d*)$/;

/** Gives an expression's value, or `undefined` when it finds nothing. */
export function lookUp(expression: Expression, exchange: Exchange): unknown {
  if (!('location' in expression)) return exchange[expression.source];
  const message = exchange[expression.source];
  switch (expression.location) {
    case 'body':
      return expression.pointer.reduce(child, message?.body);
    case 'header':
      return header(message?.header, expression.name);
    case 'query':
      return query(message?.query, expression.name);
    case 'path':
      return child(message?.path, expression.name);
  }
}

/** Gives a value as the receiver of its JSON sees it. Bytes stay bytes. */
export function asReceived(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Buffer.isBuffer(value)) return value;
  const json: string | undefined = JSON.stringify(value);
  return json === undefined ? undefined : JSON.parse(json);
}

/** Recognises a stream in the same way as LoopBack's `send`. */
export function isStream(value: unknown): boolean {
  return typeof (value as {pipe?: unknown} | undefined)?.pipe === 'function';
}

// Read only own data, so that no pointer reaches a prototype or an array's length.
function child(parent: unknown, key: string): unknown {
  if (typeof parent !== 'object' || parent === null) return undefined;
  if (ArrayBuffer.isView(parent)) return undefined;
  if (Array.isArray(parent) && !ARRAY_INDEX.test(key)) return undefined;
  return Object.hasOwn(parent, key)
    ? (parent as Record<string, unknown>)[key]
    : undefined;
}

function header(headers: object | undefined, name: string): unknown {
  const value =
    child(headers, name) ??
    Object.entries(headers ?? {}).find(
      ([key]) => key.toLowerCase() === name,
    )?.[1];
  return Array.isArray(value) ? value.join(', ') : value;
}

// Express parses `filter[limit]=1` into nested objects.
function query(values: object | undefined, name: string): unknown {
  const direct = child(values, name);
  if (direct !== undefined || !name.endsWith(']')) return direct;
  return name.replaceAll(']', '').split('[').reduce<unknown>(child, values);
}
