import {concatBytes, decodeUtf8, encodeUtf8, sha256} from '../../platform';
import type {EntryData} from '../../stores/memory/entry';
import {Attachments, fromWire, toWire} from '../values/wire';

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
  const attachments = new Attachments();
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
      value: toWire(entry.value, attachments),
    }),
  );
  const head = new Uint8Array(JSON_AT);
  head.set(MAGIC);
  head[VERSION_AT] = VERSION;
  lengthField(head).setUint32(0, json.length);
  const record = concatBytes([head, json, ...attachments.parts]);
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
    value: fromWire(data.value, record.subarray(end)),
  };
}
