import {PendingWork} from '@loopwire/core/async';
import type {FailureReporter} from '@loopwire/core/internal';
import {HttpCacheStats} from '../types';
import {BodyBuffers} from './body-buffers';
import {RequestCollapser} from './collapsing';
import {CacheSettings} from './options';
import {ResponseStore} from './response-store';

/** The collaborators of one `HttpCache`, which all its requests use. */
export interface HttpCacheInternals {
  settings: CacheSettings;
  store: ResponseStore;
  buffers: BodyBuffers;
  collapser: RequestCollapser;
  pending: CancellableWork;
  counts: Omit<HttpCacheStats, 'pending' | 'bufferedBytes'>;
  report: FailureReporter;
}

/** Pending work that `close()` can cancel when it outlasts `drainTimeout`. */
export class CancellableWork extends PendingWork {
  private readonly cancels = new Set<() => void>();

  /** Begins a piece of work, and gives the function that ends it. */
  add(cancel: () => void): () => void {
    this.begin();
    this.cancels.add(cancel);
    return () => void (this.cancels.delete(cancel) && this.end());
  }

  cancelAll(): void {
    for (const cancel of this.cancels) cancel();
  }
}
