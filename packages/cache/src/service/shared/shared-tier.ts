import {LoopwireError} from '@loopwire/core';
import {messageOf} from '@loopwire/core/internal';
import {decodeUtf8, encodeUtf8} from '../../platform';
import {CacheErrorCodes} from '../../stores/errors';
import type {Ledger, Ticket} from '../../stores/ledger';
import {Entry, expiryOf} from '../../stores/memory/entry';
import type {Memory} from '../../stores/memory/memory';
import type {Basis} from '../basis';
import {invalidateMemory, Invalidation} from '../invalidation';
import {followerOf} from '../ledgers';
import type {Monitor} from '../monitor';
import type {Settings} from '../options';
import {Tasks} from '../tasks';
import {Backlog} from './backlog';
import {Breaker, Circuit} from './breaker';
import {withDeadline} from './deadline';
import type {Follower} from './follower';
import {decodeRecord, encodeRecord, StoredEntry} from './record';
import {Records} from './records';
import {Revoker} from './revoker';
import {encodeName, keyName, namesOf, prefixOf} from './store-names';

/** A lock outlives the instance that holds it by at most this long. */
export const LOCK_MILLIS = 3000;
const NOTE_MILLIS = 7 * 24 * 3_600_000;

/** The store behind the service. No call here fails because the store did. */
export class SharedTier {
  readonly breaker: Breaker;
  readonly backlog: Backlog;
  /** Present where memory stands in front of the store. */
  readonly subscriber?: Follower;
  private readonly records: Records;
  private readonly notes: string;
  private readonly revoker: Revoker;
  private readonly revoking = new Tasks();
  private readonly replaying = new Tasks();

  constructor(
    private readonly ledger: Ledger,
    private readonly memory: Memory,
    private readonly monitor: Monitor,
    private readonly settings: Settings,
  ) {
    const {timeout} = settings;
    this.breaker = new Breaker(this.circuit(), timeout, monitor);
    this.backlog = new Backlog(settings.maxPendingInvalidations);
    this.records = new Records(ledger.records, settings.namespace);
    this.notes = `${prefixOf(settings.namespace)}n:`;
    this.subscriber = followerOf(
      ledger,
      what => invalidateMemory(memory, what),
      this.breaker,
      timeout,
    );
    this.revoker = new Revoker(
      ledger,
      this.records,
      what => this.subscriber?.noticeOf(what) ?? '',
    );
  }

  // SHIM
  get follower(): Follower | undefined {
    return this.subscriber;
  }

  /** The entry, of any age, unless it was invalidated. */
  async read(key: string): Promise<StoredEntry | undefined> {
    await this.settled();
    const name = keyName(key);
    const bytes = await this.breaker.optional(() => this.records.get(name));
    const entry = bytes && this.decode(key, bytes);
    if (!entry) return undefined;
    const names = namesOf(key, entry.tags);
    const valid = await this.breaker.optional(() =>
      this.ledger.holds(names, entry.versions),
    );
    if (!valid) return undefined;
    if (expiryOf(entry) === Infinity) {
      this.ledger.prolong?.(this.records.keyOf(name), names);
    }
    return entry;
  }

  /** Without a ticket, the result of a load is not stored. */
  async begin(
    key: string,
    tags: readonly string[],
    lifetime: number | undefined,
    lock = false,
  ): Promise<Ticket | undefined> {
    await this.settled();
    const owner = lock ? this.subscriber?.instance : undefined;
    const request = owner ? {owner, millis: LOCK_MILLIS} : undefined;
    return this.breaker.optional(
      () => this.ledger.begin(namesOf(key, tags), lifetime, request),
      'write',
    );
  }

  /** With `replaces`, the older value goes, with all that was built from it. */
  async write(
    ticket: Ticket,
    entry: Entry,
    replaces: boolean,
    basis?: Basis,
  ): Promise<boolean> {
    const names = namesOf(entry.key, entry.tags);
    const left = Math.max(1, expiryOf(entry) - Date.now());
    const lifetime = left === Infinity ? 0 : left;
    const seal = await this.breaker.optional(
      () =>
        ticket.seal(names, {
          lifetime,
          replaces,
          heard: basis?.heard,
          hasLooseKeys: basis?.hasLooseKeys,
          sources: basis?.sources().map(({key, tags, versions}) => ({
            names: namesOf(key, tags),
            versions,
          })),
        }),
      'write',
    );
    if (!seal) return false;
    const bytes = encodeRecord(entry, seal.versions);
    if (!this.subscriber) entry.versions = seal.versions;
    const written = await this.breaker.optional(async () => {
      await this.records.set(names[0], bytes, lifetime);
      if (replaces) {
        await seal.replace(
          this.subscriber?.noticeOf({keys: [entry.key]}) ?? '',
        );
      }
      this.breaker.wrote();
      return true;
    }, 'write');
    return written ?? false;
  }

  /** Reads what instances leave for each other. It has no versions, and may be lost. */
  async readNote(name: string): Promise<string | undefined> {
    await this.breaker.ready();
    const read = (): Promise<Buffer | undefined> =>
      this.ledger.records.get(this.notes + encodeName(name));
    const bytes = await this.breaker.optional(read);
    return bytes && decodeUtf8(bytes);
  }

  async writeNote(name: string, text: string): Promise<void> {
    const key = this.notes + encodeName(name);
    await this.breaker.optional(() =>
      this.ledger.records.set(key, encodeUtf8(text), NOTE_MILLIS),
    );
  }

  /** Resolves once the store has it, or it is kept for when the store is back. */
  invalidate(what: Invalidation): Promise<void> {
    const work = this.deliver(what);
    // A sweep is too long to hold up reads; its caller clears up after it.
    return what.filter ? work : this.revoking.add(work);
  }

  /** A last try to send what the store has missed. */
  async flush(): Promise<void> {
    await this.replaying.drain();
    if (this.backlog.size > 0) await this.breaker.retryNow();
  }

  async close(): Promise<void> {
    const wasOpen = this.breaker.state !== 'closed';
    this.breaker.close();
    if (!wasOpen) return;
    if (this.backlog.size > 0) {
      const message =
        'The cache closed while its store was out of reach: entries that were invalidated meanwhile stay there until they expire';
      this.monitor.failure(
        new LoopwireError(CacheErrorCodes.INVALIDATIONS_LOST, message),
        {operation: 'close'},
      );
    }
    await withDeadline(this.ledger.close(), this.settings.timeout).catch(
      error => this.breaker.report(error),
    );
  }

  /** The store is not asked until it has heard of every earlier invalidation. */
  private async settled(): Promise<void> {
    await this.breaker.ready();
    await this.revoking.current();
  }

  private async deliver(what: Invalidation): Promise<void> {
    const {breaker} = this;
    await breaker.ready();
    if (breaker.state !== 'up') return this.backlog.add(what);
    const timed = this.monitor.time('invalidate');
    const {link} = breaker;
    try {
      await this.revoker.send(what);
    } catch (error) {
      this.backlog.add(what);
      // Also a newer link: it has not heard of this one.
      if (link === breaker.link || breaker.state === 'up') breaker.trip(error);
    }
    timed?.();
  }

  private async replay(): Promise<void> {
    const missed = this.backlog.take();
    try {
      for (; missed.length > 0; missed.shift()) {
        await this.revoker.send(missed[0]);
      }
    } catch (error) {
      // A sweep that the store cannot finish must not keep it out for good.
      if (missed[0].filter) this.backlog.add({all: true});
      missed.forEach(what => this.backlog.add(what));
      throw error;
    }
  }

  private decode(key: string, bytes: Buffer): StoredEntry | undefined {
    try {
      const entry = decodeRecord(bytes);
      if (entry.key === key) return entry;
      throw new Error('it belongs to another key');
    } catch (error) {
      const message = `A cache entry was ignored, as ${messageOf(error)}`;
      this.monitor.failure(
        new LoopwireError(CacheErrorCodes.CORRUPT_ENTRY, message),
        {operation: 'read', key},
      );
      return undefined;
    }
  }

  private circuit(): Circuit {
    const {ledger, memory} = this;
    return {
      connect: () =>
        ledger.connect({
          notice: (position, text) => this.subscriber?.hear(position, text),
          lost: error => this.breaker.trip(error),
          degraded: error => this.breaker.degrade(error),
        }),
      prepare: async () => {
        await ledger.probe();
        await this.subscriber?.prepare();
      },
      // The replay on an earlier link may yet fail, and hand its work back.
      catchUp: () =>
        this.replaying.current() ??
        (this.backlog.size > 0 ? this.replaying.add(this.replay()) : undefined),
      up: afterGap => {
        if (afterGap) memory.history.touchAll();
        if (this.subscriber) memory.dropAll();
        this.subscriber?.start();
      },
      down: () => {
        this.subscriber?.stop();
        ledger.disconnect();
        memory.dropAll();
      },
    };
  }
}
