import {createHash} from 'node:crypto';

const MAGIC = 'LWF1 ';

export interface FileRecord {
  key: string;
  /** Milliseconds since the epoch; 0 when it does not expire. */
  until: number;
  bytes: Buffer;
}

/** Hashes the key, so that none can name a path or collide in letter case. */
export function fileNameOf(key: string): string {
  return `${createHash('sha256').update(JSON.stringify(key)).digest('hex')}.lwc`;
}

export const RECORD_FILE = /^[\da-f]{64}\.lwc$/;
export const PARTIAL_FILE = /^[\da-f]{64}\.lwc\.(\d+)\.[\w-]+\.tmp$/;

/** A file holds one line that describes the record, and then its bytes. */
export function encodeFile({key, until, bytes}: FileRecord): Buffer {
  const head = JSON.stringify({key, until, length: bytes.length});
  return Buffer.concat([Buffer.from(`${MAGIC}${head}\n`), bytes]);
}

/** Gives `undefined` for a file that is cut short, or is not a record. */
export function decodeFile(file: Buffer): FileRecord | undefined {
  const end = file.indexOf('\n');
  if (end < 0 || file.toString('latin1', 0, MAGIC.length) !== MAGIC) return;
  try {
    const head = JSON.parse(file.toString('utf8', MAGIC.length, end));
    const bytes = file.subarray(end + 1);
    if (bytes.length !== head.length) return undefined;
    return {key: String(head.key), until: Number(head.until), bytes};
  } catch {
    return undefined;
  }
}
