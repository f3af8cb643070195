import {createHash} from 'node:crypto';
import type {EntryData} from '../../stores/memory/entry';
import {Attachments, fromWire, toWire} from '../values/wire';

// "LWC", the format version, a checksum of all that follows, the length of the
// JSON, the JSON, and then the bytes of binary values.
const MAGIC = 'LWC';
const VERSION = 1;
const VERSION_AT = 3;
const CHECKSUM_AT = 4;
const LENGTH_AT = 12;
const JSON_AT = 16;

/** An entry as a shared store holds it. */
export interface StoredEntry extends EntryData {
  /** The entry is good while the ledger still has these. */
  readonly versions: string[];
}

function checksumOf(record: Buffer): Buffer {
  const hash = createHash('sha256').update(record.subarray(LENGTH_AT));
  return hash.digest().subarray(0, LENGTH_AT - CHECKSUM_AT);
}

export function encodeRecord(entry: EntryData, versions: string[]): Buffer {
  const attachments = new Attachments();
  const json = Buffer.from(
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
  const head = Buffer.alloc(JSON_AT);
  head.write(MAGIC);
  head[VERSION_AT] = VERSION;
  head.writeUInt32BE(json.length, LENGTH_AT);
  const record = Buffer.concat([head, json, ...attachments.parts]);
  checksumOf(record).copy(record, CHECKSUM_AT);
  return record;
}

/** Throws, with the reason, for anything but a whole record of this format. */
export function decodeRecord(record: Buffer): StoredEntry {
  if (
    record.length < JSON_AT ||
    record.toString('latin1', 0, VERSION_AT) !== MAGIC
  ) {
    throw new Error('it is not a cache entry');
  }
  if (record[VERSION_AT] !== VERSION) {
    throw new Error(`its format is version ${record[VERSION_AT]}`);
  }
  if (!checksumOf(record).equals(record.subarray(CHECKSUM_AT, LENGTH_AT))) {
    throw new Error('its checksum is wrong');
  }
  const end = JSON_AT + record.readUInt32BE(LENGTH_AT);
  const data = JSON.parse(record.toString('utf8', JSON_AT, end)) as StoredEntry;
  return {
    ...data,
    // JSON writes Infinity as null.
    freshUntil: data.freshUntil ?? Infinity,
    staleUntil: data.staleUntil ?? Infinity,
    errorUntil: data.errorUntil ?? Infinity,
    value: fromWire(data.value, record.subarray(end)),
  };
}
