import {readOptions} from '@loopwire/core/internal';
import {concatBytes} from '../../platform';
import type {CacheStore} from '../types';
import {Entry} from './entry';
import {Memory, MEMORY_RULES, MemoryOptions} from './memory';

// The `CacheStore` methods keep their bytes in a namespace that no service can have.
const RECORDS = '';

/**
 * Keeps entries in this process: the default. Services that are given the same
 * one share its entries, and each namespace has the bounds to itself.
 */
export class MemoryStore implements CacheStore {
  private readonly bounds: MemoryOptions;
  private readonly namespaces = new Map<string, Memory>();

  /** The default bounds are 10,000 entries and 64 MiB. */
  constructor(options?: MemoryOptions) {
    this.bounds = readOptions('MemoryStore', options, MEMORY_RULES);
  }

  /** @internal A service keeps values here as they are, without encoding. */
  memoryOf(namespace: string): Memory {
    const memory = this.namespaces.get(namespace) ?? new Memory(this.bounds);
    this.namespaces.set(namespace, memory);
    return memory;
  }

  /** Gives a record, or `undefined` if it is absent or has expired. */
  async get(key: string): Promise<Buffer | undefined> {
    const entry = this.memoryOf(RECORDS).get(key);
    if (!entry || entry.freshUntil <= Date.now()) return undefined;
    return concatBytes([entry.value as Uint8Array]);
  }

  /** Replaces a record. Without `ttlMillis` it does not expire. */
  async set(key: string, bytes: Buffer, ttlMillis?: number): Promise<void> {
    const memory = this.memoryOf(RECORDS);
    const createdAt = Date.now();
    const until = ttlMillis ? createdAt + ttlMillis : Infinity;
    const entry = new Entry({
      id: '',
      key,
      value: new Uint8Array(bytes),
      valueSize: bytes.length,
      tags: [],
      createdAt,
      freshUntil: until,
      staleUntil: until,
      errorUntil: until,
    });
    if (memory.fits(entry)) memory.put(entry);
    else memory.drop(key);
  }

  /** Removes a record, if there is one. */
  async delete(key: string): Promise<void> {
    this.memoryOf(RECORDS).drop(key);
  }

  /** Lists the keys that start with `prefix`. */
  async *keys(prefix: string): AsyncIterable<string> {
    for (const {key, freshUntil} of this.memoryOf(RECORDS).list()) {
      if (key.startsWith(prefix) && freshUntil > Date.now()) yield key;
    }
  }
}
