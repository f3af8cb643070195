// Time limits that tell a slow store from one that has stopped answering.
import {Deadline, timeoutError, waitAtMost} from '@loopwire/core/async';
import {LRUCache} from '../platform';
import {uninstrumented} from '../platform/tracing';
import type {RecordStore} from './version-store';

/** The subject of a time-out's message. */
export const THE_STORE = 'The cache store';
/** Even on a store that makes progress, an operation ends after this many time-outs. */
const MAX_TIMEOUTS = 40;
/** A transfer whose progress cannot be seen gets one more time-out for this many bytes. */
const BYTES_PER_TIMEOUT = 512 * 1024;
const MAX_REMEMBERED_SIZES = 1000;

interface Transfer {
  bytes?: number;
  /** Gives a count that rises while the reply is arriving. */
  bytesReceived?(): number | undefined;
}

interface Operation extends Transfer {
  beganAt: number;
  lastReceived?: number;
  reject(error: unknown): void;
}

/**
 * Fails all pending operations when the oldest has made no progress for
 * `timeout`. Operations queue in a connection or a pool, so a limit for each one
 * would fail a store that is only busy.
 */
export class Watchdog {
  /** The oldest comes first. The callers' concurrency bounds the size. */
  private readonly pending = new Set<Operation>();
  private deadline?: Deadline;
  /** Milliseconds as the deadline counts them, which leaves out stalls of this process. */
  private clock = 0;
  private progressedAt = 0;

  constructor(private readonly timeout: number) {}

  run<T>(work: () => Promise<T>, transfer?: Transfer): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const result = Promise.resolve(uninstrumented(work));
      const operation = {...transfer, beganAt: this.clock, reject};
      if (this.pending.add(operation).size === 1) {
        this.progressedAt = this.clock;
        this.deadline = new Deadline(this.timeout, this.expire, {
          hasProgressed: this.hasProgressed,
        });
      }
      result.finally(() => this.end(operation)).then(resolve, reject);
    });
  }

  private readonly hasProgressed = (tick: number): boolean => {
    const {timeout} = this;
    const [oldest] = this.pending;
    const {lastReceived} = oldest;
    const now = (this.clock += tick);
    oldest.lastReceived = oldest.bytesReceived?.();
    if (lastReceived !== undefined && lastReceived !== oldest.lastReceived) {
      this.progressedAt = now;
    }
    if (now - oldest.beganAt >= MAX_TIMEOUTS * timeout) this.fail(MAX_TIMEOUTS);
    // The extra time for a large transfer counts as progress.
    return now - this.progressedAt <= extraTimeoutsFor(oldest) * timeout;
  };

  private end(operation: Operation): void {
    const [oldest] = this.pending;
    if (!this.pending.delete(operation)) return;
    // Operations that began together may end in any order.
    if (operation.beganAt === oldest.beganAt) {
      this.progressedAt = this.clock;
      this.deadline!.restartFromLastTick();
    }
    if (this.pending.size === 0) this.deadline!.cancel();
  }

  private readonly expire = (): void => {
    const [oldest] = this.pending;
    this.fail(1 + extraTimeoutsFor(oldest));
  };

  private fail(timeouts: number): void {
    const error = timeoutError(THE_STORE, timeouts * this.timeout);
    for (const {reject} of this.pending) reject(error);
    this.pending.clear();
    this.deadline!.cancel();
  }
}

function extraTimeoutsFor({bytes = 0}: Transfer): number {
  return Math.floor(bytes / BYTES_PER_TIMEOUT);
}

/** Puts a store's reads and writes under a watchdog that allows for their size. */
export class TimedRecords implements RecordStore {
  private readonly watchdog: Watchdog;
  /**
   * The sizes of large records, for a store without `bytesReceived`. The first
   * read of a record that is not listed gets no extra time, and may time out.
   */
  private readonly sizes = new LRUCache<string, number>({
    max: MAX_REMEMBERED_SIZES,
  });

  constructor(
    private readonly store: RecordStore,
    timeout: number,
    private readonly bytesReceived?: (key: string) => number | undefined,
  ) {
    this.watchdog = new Watchdog(timeout);
  }

  get(key: string): Promise<Buffer | undefined> {
    const {bytesReceived} = this;
    return this.watchdog.run(
      // A reply that comes too late still tells how long to wait next time.
      async () => this.noteSize(key, await this.store.get(key)),
      bytesReceived
        ? {bytesReceived: () => bytesReceived(key)}
        : {bytes: this.sizes.get(key)},
    );
  }

  set(key: string, bytes: Buffer, ttlMillis?: number): Promise<void> {
    this.noteSize(key, bytes);
    const write = (): Promise<void> => this.store.set(key, bytes, ttlMillis);
    return this.watchdog.run(write, {bytes: bytes.length});
  }

  delete(key: string): Promise<void> {
    return this.watchdog.run(() => this.store.delete(key));
  }

  private noteSize(key: string, bytes: Buffer | undefined): Buffer | undefined {
    if (!bytes || this.bytesReceived) return bytes;
    if (bytes.length < BYTES_PER_TIMEOUT) this.sizes.delete(key);
    else this.sizes.set(key, bytes.length);
    return bytes;
  }
}

/**
 * Puts a listing of keys under a time limit. It may skip many keys before it
 * yields one, so we keep waiting for as long as `probe` shows the store alive.
 */
export async function* timedListing(
  keys: AsyncIterable<string>,
  timeout: number,
  probe: () => Promise<void>,
): AsyncIterable<string> {
  const iterator = keys[Symbol.asyncIterator]();
  const next = async (): Promise<IteratorResult<string>> => {
    const step = iterator.next();
    for (let waits = 0; waits < MAX_TIMEOUTS; waits++) {
      if (await waitAtMost(step, timeout)) return step;
      await probe();
    }
    throw timeoutError(THE_STORE, MAX_TIMEOUTS * timeout);
  };
  try {
    for (let step; !(step = await next()).done;) yield step.value;
  } finally {
    // This is not awaited, because it never resolves for a listing that hangs.
    iterator.return?.().catch(() => {});
  }
}
