import {concatBytes, decodeUtf8, encodeUtf8, sha256} from '../../platform';
import type {EntryData} from '../../stores/memory/entry';
import {bytesOf, fromBytes, kindOfBytes} from '../values/bytes';
import {setOwn} from '../values/snapshot';

// A record is an entry as bytes. It holds "LWC", the format version (1 byte), a
// checksum of all that follows (8 bytes of its SHA-256), the length of the JSON
// (4 bytes), the JSON, and then the bytes of binary values.
const MAGIC = encodeUtf8('LWC');
const VERSION = 1;
const VERSION_AT = 3;
const CHECKSUM_AT = 4;
const LENGTH_AT = 12;
const JSON_AT = 16;

/** An entry as a shared store holds it. */
export interface StoredEntry extends EntryData {
  /** The entry is valid for as long as these versions are current. */
  readonly versions: string[];
}

function checksumOf(record: Buffer): Uint8Array {
  const hash = sha256(record.subarray(LENGTH_AT));
  return hash.subarray(0, LENGTH_AT - CHECKSUM_AT);
}

function lengthField(record: Uint8Array): DataView {
  return new DataView(record.buffer, record.byteOffset + LENGTH_AT);
}

export function encodeRecord(entry: EntryData, versions: string[]): Buffer {
  const attached: Uint8Array[] = [];
  let length = 0;
  const attach: Attach = bytes => {
    attached.push(bytes);
    return [length, (length += bytes.length)];
  };
  const json = encodeUtf8(
    JSON.stringify({
      id: entry.id,
      key: entry.key,
      tags: entry.tags,
      versions,
      createdAt: entry.createdAt,
      freshUntil: entry.freshUntil,
      staleUntil: entry.staleUntil,
      errorUntil: entry.errorUntil,
      valueSize: entry.valueSize,
      value: toJson(entry.value, attach),
    }),
  );
  const head = new Uint8Array(JSON_AT);
  head.set(MAGIC);
  head[VERSION_AT] = VERSION;
  lengthField(head).setUint32(0, json.length);
  const record = concatBytes([head, json, ...attached]);
  record.set(checksumOf(record), CHECKSUM_AT);
  return record;
}

/** Throws, with the reason, for anything but a whole record of this format. */
export function decodeRecord(record: Buffer): StoredEntry {
  const has = (part: Uint8Array, at: number): boolean =>
    part.every((byte, index) => byte === record[at + index]);
  if (record.length < JSON_AT || !has(MAGIC, 0)) {
    throw new Error('it is not a cache entry');
  }
  if (record[VERSION_AT] !== VERSION) {
    throw new Error(`its format is version ${record[VERSION_AT]}`);
  }
  if (!has(checksumOf(record), CHECKSUM_AT)) {
    throw new Error('its checksum is wrong');
  }
  const end = JSON_AT + lengthField(record).getUint32(0);
  const data: StoredEntry = JSON.parse(
    decodeUtf8(record.subarray(JSON_AT, end)),
  );
  return {
    ...data,
    // JSON writes Infinity as null.
    freshUntil: data.freshUntil ?? Infinity,
    staleUntil: data.staleUntil ?? Infinity,
    errorUntil: data.errorUntil ?? Infinity,
    value: fromJson(data.value, record.subarray(end)),
  };
}

// What JSON lacks is written as {"$": [type, ...details]}. An object that has a
// "$" of its own is written as the type "Object".

/** Puts bytes after the JSON, and says where. */
type Attach = (bytes: Uint8Array) => [start: number, end: number];

/** Turns a snapshot's value into what JSON can carry. */
function toJson(value: unknown, attach: Attach): unknown {
  if (value === undefined) return {$: ['undefined']};
  if (typeof value === 'bigint') return {$: ['BigInt', String(value)]};
  if (Object.is(value, -0)) return {$: ['Number', '-0']};
  if (typeof value === 'number' && !Number.isFinite(value)) {
    return {$: ['Number', String(value)]};
  }
  if (typeof value !== 'object' || value === null) return value;
  const write = (item: unknown): unknown => toJson(item, attach);
  if (Array.isArray(value)) return value.map(write);
  if (value instanceof Date) return {$: ['Date', write(value.getTime())]};
  if (value instanceof Map) return {$: ['Map', write([...value])]};
  if (value instanceof Set) return {$: ['Set', write([...value])]};
  const kind = kindOfBytes(value);
  if (kind) return {$: [kind, ...attach(bytesOf(value))]};
  if (Object.hasOwn(value, '$')) {
    return {$: ['Object', write(Object.entries(value))]};
  }
  return mapValues(value, write);
}

function fromJson(json: unknown, attached: Buffer): unknown {
  if (typeof json !== 'object' || json === null) return json;
  const read = (item: unknown): unknown => fromJson(item, attached);
  if (Array.isArray(json)) return json.map(read);
  if (!('$' in json)) return mapValues(json, read);
  const [type, detail, end] = json.$ as [string, never, number];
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
