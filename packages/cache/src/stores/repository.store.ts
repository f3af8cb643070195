import {checkBackEnd, fromText, toText} from './store-helpers';
import type {CacheStore} from './types';

/** The part of LoopBack's `KeyValueRepository` that the store uses. */
export interface KeyValueRepositoryLike {
  /** Reads a value. */
  get(key: string): Promise<unknown>;
  /** Writes a value, with a ttl in milliseconds. */
  set(key: string, value: never, options?: {ttl?: number}): Promise<unknown>;
  /** Removes a value. */
  delete(key: string): Promise<unknown>;
  /** Lists the keys that match a glob. */
  keys?(filter?: {match: string}): AsyncIterable<string>;
}

/**
 * Keeps entries in a LoopBack key-value repository, as `{data: string}`. The
 * repository is borrowed: its data source is never disconnected.
 */
export class RepositoryStore implements CacheStore {
  /** Lists the keys that start with `prefix`, if the repository can list its keys. */
  readonly keys?: (prefix: string) => AsyncIterable<string>;

  /** Takes a key-value repository whose model has a `data` property of type string. */
  constructor(private readonly repository: KeyValueRepositoryLike) {
    checkBackEnd('RepositoryStore', 'a key-value repository', repository);
    if (repository.keys) this.keys = prefix => this.list(prefix);
  }

  /** Gives a record, or `undefined` if it is absent or has expired. */
  async get(key: string): Promise<Buffer | undefined> {
    const found = await this.repository.get(toRepositoryKey(key));
    if (found === null || found === undefined) return undefined;
    return fromText((found as {data?: unknown}).data);
  }

  /** Replaces a record. Without `ttlMillis` it does not expire. */
  async set(key: string, bytes: Buffer, ttlMillis?: number): Promise<void> {
    const value = {data: toText(bytes)} as never;
    // The juggler refuses a `ttl` that is present and not positive.
    const options = ttlMillis ? {ttl: ttlMillis} : {};
    await this.repository.set(toRepositoryKey(key), value, options);
  }

  /** Removes a record, if there is one. */
  async delete(key: string): Promise<void> {
    await this.repository.delete(toRepositoryKey(key));
  }

  private async *list(prefix: string): AsyncIterable<string> {
    const start = toRepositoryKey(prefix);
    for await (const key of this.repository.keys!({match: `${start}*`})) {
      if (key.startsWith(start)) yield fromRepositoryKey(key);
    }
  }
}

// Connectors match keys by different rules: in the memory connector `*` stops
// at a slash. So we escape each character that any of them treats specially.
function toRepositoryKey(key: string): string {
  return key.replace(
    /[~/\\*?[\]]/g,
    character => `~${character.charCodeAt(0).toString(16)}`,
  );
}

function fromRepositoryKey(key: string): string {
  return key.replace(/~([\da-f]{2})/g, (_match, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
}
