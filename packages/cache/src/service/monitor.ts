import {
  createFailureReporter,
  emitSafely,
  FailureReporter,
  startTiming,
} from '@loopwire/core/internal';
import type {EventEmitter} from 'node:events';
import type {Entry} from '../stores/memory/entry';

/** The service's counters and events. */
export class Monitor {
  readonly counts = {
    hits: 0,
    misses: 0,
    staleHits: 0,
    coalesced: 0,
    loads: 0,
    loadErrors: 0,
    evictions: 0,
    oversized: 0,
    invalidations: 0,
    storeErrors: 0,
  };
  readonly failure: FailureReporter;
  private hitsAreHeard = false;

  constructor(private readonly emitter: EventEmitter) {
    this.failure = createFailureReporter(emitter, 'cache');
    this.watchListeners();
  }

  /** Counting listeners on each hit would be a tenth of its cost. */
  watchListeners(): void {
    const note = this.noteListener;
    this.emitter.off('newListener', note).on('newListener', note);
  }

  private readonly noteListener = (event: string | symbol): void => {
    if (event === 'hit') this.hitsAreHeard = true;
  };

  hit(entry: Entry): void {
    this.counts.hits++;
    entry.hits++;
    if (this.hitsAreHeard) this.emit('hit', entry.key);
  }

  miss(key: string): void {
    this.counts.misses++;
    this.emit('miss', key);
  }

  readonly evicted = (key: string): void => {
    this.counts.evictions++;
    this.emit('evict', key);
  };

  time(operation: string): (() => void) | undefined {
    return startTiming(this.emitter, operation);
  }

  private emit(event: string, key: string): void {
    if (this.emitter.listenerCount(event) > 0) {
      emitSafely(this.emitter, event, key);
    }
  }
}
