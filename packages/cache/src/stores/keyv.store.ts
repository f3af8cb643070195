import {checkBackEnd, fromText, toText} from './store-helpers';
import type {CacheStore} from './types';

/** The part of a Keyv 5 instance that the store uses. */
export interface KeyvLike {
  /** Reads a value. */
  get(key: string): Promise<unknown>;
  /** Writes a value, with a ttl in milliseconds. */
  set(key: string, value: string, ttl?: number): Promise<unknown>;
  /** Removes a value. */
  delete(key: string): Promise<unknown>;
  /** Listens for the errors that Keyv emits instead of throwing. */
  on(event: 'error', listener: (error: unknown) => void): unknown;
  /** Stops listening. */
  off(event: 'error', listener: (error: unknown) => void): unknown;
  /** Lists `[key, value]` pairs, if the adapter can. */
  iterator?(...args: never[]): AsyncIterable<unknown>;
}

// Keyv does not add its prefix to a key that already starts with it, and then lists
// that key cut short. So our keys start with a mark that is unlike any prefix.
const MARK = '~';

/** Keeps entries in Keyv, which is borrowed and never disconnected. */
export class KeyvStore implements CacheStore {
  /** Lists the keys that start with `prefix`, if the Keyv adapter can list its keys. */
  readonly keys?: (prefix: string) => AsyncIterable<string>;
  private watching = 0;
  private lastFailure?: {error: unknown};

  /** Takes a Keyv 5 instance. */
  constructor(private readonly keyv: KeyvLike) {
    checkBackEnd('KeyvStore', 'a Keyv instance', keyv);
    if (keyv.iterator) this.keys = prefix => this.list(prefix);
  }

  /** Gives a record, or `undefined` if it is absent or has expired. */
  async get(key: string): Promise<Buffer | undefined> {
    const text = await this.keyv.get(MARK + key);
    return text === undefined || text === null ? undefined : fromText(text);
  }

  /** Replaces a record. Without `ttlMillis` it does not expire. */
  async set(key: string, bytes: Buffer, ttlMillis = 0): Promise<void> {
    // Pass 0 for no expiry, or Keyv's own default ttl would apply.
    const done = await this.write(() =>
      this.keyv.set(MARK + key, toText(bytes), ttlMillis),
    );
    if (done === false) throw new Error('Keyv did not store the record');
  }

  /** Removes a record, if there is one. */
  async delete(key: string): Promise<void> {
    await this.write(() => this.keyv.delete(MARK + key));
  }

  private readonly onError = (error: unknown): void => {
    this.lastFailure = {error};
  };

  /** Keyv answers `false` to a write that failed, and emits the error. */
  private async write(work: () => Promise<unknown>): Promise<unknown> {
    const throwIfFailed = this.watch();
    try {
      const result = await work();
      if (result === false) throwIfFailed();
      return result;
    } finally {
      this.unwatch();
    }
  }

  /** An adapter may end a listing that failed as if it were whole. */
  private async *list(prefix: string): AsyncIterable<string> {
    const throwIfFailed = this.watch();
    try {
      for await (const item of this.keyv.iterator!()) {
        const [key] = item as [string];
        // With a colon in Keyv's namespace, a part of it is left on the key.
        const start = key.indexOf(MARK);
        if (start >= 0 && key.startsWith(prefix, start + 1)) {
          yield key.slice(start + 1);
        }
      }
      throwIfFailed();
    } finally {
      this.unwatch();
    }
  }

  /** Listens for errors. The function that it gives throws the last one since. */
  private watch(): () => void {
    const before = this.lastFailure;
    if (this.watching++ === 0) this.keyv.on('error', this.onError);
    return () => {
      if (this.lastFailure !== before) throw this.lastFailure!.error;
    };
  }

  private unwatch(): void {
    if (--this.watching === 0) this.keyv.off('error', this.onError);
  }
}
