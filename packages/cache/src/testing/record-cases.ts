/* eslint-disable @typescript-eslint/naming-convention -- keys are test titles */
import assert from 'node:assert/strict';
import {bufferOver, encodeUtf8, toBase64} from '../platform';
import type {CacheStore} from '../stores/types';
import {eventually} from './eventually';

type Case = (store: CacheStore, prefix: string) => Promise<void>;

const ONE = encodeUtf8('one');
const TWO = encodeUtf8('two');
const ODD_KEYS = [
  'a',
  'A',
  'a/b',
  '../a',
  'a*',
  '[a]',
  'a?',
  'a\\',
  '~2f',
  '%',
];

function bytesOf(length: number, byteAt: (index: number) => number): Buffer {
  const bytes = new Uint8Array(length).map((_byte, index) => byteAt(index));
  return bufferOver(bytes.buffer);
}

function isSame(found: Buffer | undefined, bytes: Buffer): boolean {
  return found !== undefined && toBase64(found) === toBase64(bytes);
}

/** The tests of a store by itself. */
export const RECORD_CASES: Record<string, Case> = {
  async 'gives undefined for an absent key'(store, prefix) {
    assert.equal(await store.get(`${prefix}absent`), undefined);
  },

  async 'keeps every byte value, no bytes, and many'(store, key) {
    for (const length of [256, 0, 300_000]) {
      const bytes = bytesOf(length, index => index);
      await store.set(key, bytes);
      assert.ok(isSame(await store.get(key), bytes));
    }
  },

  async 'deletes a record, and an absent one'(store, key) {
    await store.set(key, ONE);
    await store.delete(key);
    await store.delete(key);
    assert.equal(await store.get(key), undefined);
  },

  async 'keeps keys apart, whatever their characters'(store, prefix) {
    for (const key of ODD_KEYS) await store.set(prefix + key, encodeUtf8(key));
    for (const key of ODD_KEYS) {
      assert.ok(isSame(await store.get(prefix + key), encodeUtf8(key)));
    }
  },

  async 'expires a record by the ttl of its last write'(store, prefix) {
    await store.set(`${prefix}lasting`, ONE, 20);
    await store.set(`${prefix}lasting`, TWO);
    await store.set(`${prefix}long`, TWO, 600_000);
    await store.set(`${prefix}brief`, ONE, 20);
    await eventually(async () => {
      assert.equal(await store.get(`${prefix}brief`), undefined);
    });
    assert.deepEqual(await store.get(`${prefix}lasting`), TWO);
    assert.deepEqual(await store.get(`${prefix}long`), TWO);
  },

  async 'leaves one whole record after concurrent writes'(store, key) {
    const records = [1, 2, 3, 4].map(n => bytesOf(n * 20_000, () => n));
    await Promise.all(records.map(bytes => store.set(key, bytes)));
    const found = await store.get(key);
    assert.ok(records.some(bytes => isSame(found, bytes)));
  },

  async 'lists keys by a literal prefix, if it lists at all'(store, prefix) {
    if (!store.keys) return;
    const keys = ODD_KEYS.map(key => `${prefix}[x]*${key}`);
    for (const key of [...keys, `${prefix}x-other`]) await store.set(key, ONE);
    const listed = new Set<string>();
    for await (const key of store.keys(`${prefix}[x]*`)) listed.add(key);
    assert.deepEqual(listed, new Set(keys));
  },
};
