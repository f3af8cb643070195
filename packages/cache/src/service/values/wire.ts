import {bytesOf, fromBytes, kindOfBytes} from './bytes';
import {setOwn} from './snapshot';

// What JSON lacks is written as {"$": [type, ...details]}. An object that has a
// "$" of its own is written as the type "Object".

/** Gathers binary parts, which travel after the JSON as they are. */
export class Attachments {
  readonly parts: Uint8Array[] = [];
  private length = 0;

  add(bytes: Uint8Array): [start: number, end: number] {
    this.parts.push(bytes);
    return [this.length, (this.length += bytes.length)];
  }
}

/** Turns a snapshot's value into what JSON can carry. */
export function toWire(value: unknown, attachments: Attachments): unknown {
  if (value === undefined) return {$: ['undefined']};
  if (typeof value === 'bigint') return {$: ['BigInt', String(value)]};
  if (Object.is(value, -0)) return {$: ['Number', '-0']};
  if (typeof value === 'number' && !Number.isFinite(value)) {
    return {$: ['Number', String(value)]};
  }
  if (typeof value !== 'object' || value === null) return value;
  const wire = (item: unknown): unknown => toWire(item, attachments);
  if (Array.isArray(value)) return value.map(wire);
  if (value instanceof Date) return {$: ['Date', wire(value.getTime())]};
  if (value instanceof Map) return {$: ['Map', wire([...value])]};
  if (value instanceof Set) return {$: ['Set', wire([...value])]};
  const kind = kindOfBytes(value);
  if (kind) return {$: [kind, ...attachments.add(bytesOf(value))]};
  if (Object.hasOwn(value, '$')) {
    return {$: ['Object', wire(Object.entries(value))]};
  }
  return mapValues(value, wire);
}

export function fromWire(wire: unknown, attached: Buffer): unknown {
  if (typeof wire !== 'object' || wire === null) return wire;
  const read = (item: unknown): unknown => fromWire(item, attached);
  if (Array.isArray(wire)) return wire.map(read);
  if (!('$' in wire)) return mapValues(wire, read);
  const [type, detail, end] = wire.$ as [string, never, number];
  switch (type) {
    case 'undefined':
      return undefined;
    case 'BigInt':
      return BigInt(detail);
    case 'Number':
      return Number(detail);
    case 'Date':
      return new Date(read(detail) as number);
    case 'Map':
      return new Map(read(detail) as [unknown, unknown][]);
    case 'Set':
      return new Set(read(detail) as unknown[]);
    case 'Object':
      return Object.fromEntries(read(detail) as [string, unknown][]);
    default:
      return fromBytes(type, attached.subarray(detail, end));
  }
}

function mapValues(value: object, map: (item: unknown) => unknown): object {
  const result = {};
  for (const [key, item] of Object.entries(value)) {
    setOwn(result, key, map(item));
  }
  return result;
}
