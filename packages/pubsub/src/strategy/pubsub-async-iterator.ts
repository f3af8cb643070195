import {is, readOptions} from '@loopwire/core/internal';
import {ignore, pubSubError} from '../errors';

const DEFAULT_MAX_BUFFER = 10_000;
const DONE: IteratorReturnResult<undefined> = Object.freeze({
  done: true,
  value: undefined,
});

/** The part of a `PubSubEngine` that the iterator uses. */
interface Source {
  /** Calls `onMessage` with each payload, and resolves to an id. */
  subscribe(
    triggerName: string,
    onMessage: Function,
    options?: object,
  ): Promise<number>;
  /** Ends the subscription with that id. */
  unsubscribe(idOrTriggerName: number | string): Promise<void> | void;
}

/**
 * Iterates over what an engine's `subscribe` delivers. `options` go to the
 * engine; `signal` and `maxBuffer` (default 10,000) also apply here. With a full
 * buffer it unsubscribes, and throws after the payloads that it holds.
 */
export class PubSubAsyncIterator<T> implements AsyncIterableIterator<T> {
  /** Resolves once the engine has subscribed to every trigger. */
  readonly ready: Promise<void>;
  private readonly ids: Promise<number>[];
  private readonly payloads: T[] = [];
  private readonly readers: ((result: Promise<IteratorResult<T>>) => void)[] =
    [];
  private readonly maxBuffer: number;
  private readonly signal?: AbortSignal;
  private unsubscribed?: Promise<unknown>;
  private failure?: {error: unknown};

  constructor(
    private readonly engine: Source,
    triggers: string | readonly string[],
    options?: object,
  ) {
    const {signal, maxBuffer} = (options ?? {}) as {
      signal?: AbortSignal;
      maxBuffer?: number;
    };
    this.maxBuffer =
      readOptions('PubSubAsyncIterator', {maxBuffer}, {maxBuffer: is.integer()})
        .maxBuffer ?? DEFAULT_MAX_BUFFER;
    this.signal = signal;
    const onMessage = (payload: T): void => this.push(payload);
    const names = signal?.aborted ? [] : [...new Set([triggers].flat())];
    this.ids = names.map(async name =>
      engine.subscribe(name, onMessage, options ?? {}),
    );
    this.ready = Promise.all(this.ids).then(ignore);
    this.ready.catch(error => this.end({error}));
    if (signal?.aborted) this.abort();
    else signal?.addEventListener('abort', this.abort);
  }

  /** Resolves to the next payload. */
  async next(): Promise<IteratorResult<T>> {
    if (this.payloads.length) {
      return {done: false, value: this.payloads.shift()!};
    }
    if (!this.unsubscribed) return new Promise(read => this.readers.push(read));
    const {failure} = this;
    this.failure = undefined;
    if (failure) throw failure.error;
    return DONE;
  }

  /** Unsubscribes, and drops the payloads that wait. */
  async return(): Promise<IteratorResult<T>> {
    this.abort();
    await this.unsubscribed;
    return DONE;
  }

  /** Unsubscribes, and rejects with the error. */
  async throw(error?: unknown): Promise<IteratorResult<T>> {
    await this.return();
    throw error;
  }

  /** Returns this iterator. */
  [Symbol.asyncIterator](): this {
    return this;
  }

  private readonly abort = (): void => {
    this.payloads.length = 0;
    this.failure = undefined;
    this.end();
  };

  private push(value: T): void {
    if (this.unsubscribed) return;
    const read = this.readers.shift();
    if (read) {
      read(Promise.resolve({done: false, value}));
    } else if (this.payloads.length < this.maxBuffer) {
      this.payloads.push(value);
    } else {
      const message = `More than ${this.maxBuffer} payloads wait for an iterator`;
      this.end({error: pubSubError('OVERFLOW', message)});
    }
  }

  private end(failure?: {error: unknown}): void {
    if (this.unsubscribed) return;
    this.failure = failure;
    this.signal?.removeEventListener('abort', this.abort);
    this.unsubscribed = Promise.all(
      this.ids.map(id => id.then(n => this.engine.unsubscribe(n), ignore)),
    );
    // `return()` gives the engine's error; an abort has nobody to give it to.
    this.unsubscribed.catch(ignore);
    for (const read of this.readers.splice(0)) read(this.next());
  }
}
