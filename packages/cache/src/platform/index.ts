// What the service needs of its platform, on Node. In the browser's build, a
// file named `x.browser.ts` takes the place of `x.ts`.
import crypto from 'node:crypto';
import {setMaxListeners} from 'node:events';

export {debug as debugLog} from 'debug';
export {LRUCache} from 'lru-cache';
export {EventEmitter} from 'node:events';
export {types} from 'node:util';

export function allowManyListeners(signal: AbortSignal): void {
  setMaxListeners(0, signal);
}

export function isBuffer(value: unknown): boolean {
  return Buffer.isBuffer(value);
}

/** Gives a view of `memory`, and makes no copy. */
export function bufferOver(memory: ArrayBuffer): Buffer {
  return Buffer.from(memory);
}

export function concatBytes(parts: Uint8Array[]): Buffer {
  return Buffer.concat(parts);
}

export function encodeUtf8(text: string): Buffer {
  return Buffer.from(text);
}

export function decodeUtf8(bytes: Buffer): string {
  return bytes.toString();
}

export function toBase64(bytes: Buffer): string {
  return bytes.toString('base64');
}

/** It does not throw for text that is damaged. */
export function fromBase64(text: string): Buffer {
  return Buffer.from(text, 'base64');
}

export function isAscii(text: string): boolean {
  return Buffer.byteLength(text) === text.length;
}

export function sha256(bytes: Uint8Array): Uint8Array {
  return crypto.createHash('sha256').update(bytes).digest();
}

/** Gives a SHA-256 digest, as text that is safe in a key or a header. */
export function digestOf(data: string | Uint8Array): string {
  // Node has the quicker one-step form from 20.12.
  return (
    crypto.hash?.('sha256', data, 'base64url') ??
    crypto.createHash('sha256').update(data).digest('base64url')
  );
}

/** Gives 80 random bits as text. Node draws UUIDs from a pool, which is quick. */
export function randomId(): string {
  const uuid = crypto.randomUUID();
  const digits = uuid.slice(0, 8) + uuid.slice(24);
  return Buffer.from(digits, 'hex').toString('base64url');
}
