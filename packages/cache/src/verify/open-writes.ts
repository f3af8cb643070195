import {Application} from '@loopback/core';
import {RestBindings} from '@loopback/rest';
import {Deferred} from '@loopwire/core/async';
import {listenToResolutions} from '@loopwire/core/loopback';
import {ServerResponse} from 'node:http';
import {requestContextOf} from '../inputs/contexts';

/**
 * Follows the work that may have changed data, and may yet invalidate for it: each
 * request other than a GET or HEAD, and each method with `@cache.invalidate`. The
 * application's concurrency bounds its size.
 */
export class OpenWrites {
  private readonly calls = new Set<Promise<unknown>>();
  private readonly requests = new Map<ServerResponse, Deferred>();

  constructor(app: Application) {
    // LoopBack resolves the sequence once for each request, as its first step.
    listenToResolutions(app, ({key}, context) => {
      if (key !== RestBindings.SEQUENCE.key) return undefined;
      const http = requestContextOf(context);
      if (http && !/^(?:GET|HEAD)$/.test(http.request.method)) {
        this.addRequest(http.response);
      }
      return undefined;
    });
  }

  /** Gives the promise for the caller, whose rejection stays the caller's to handle. */
  addCall<T>(work: PromiseLike<T>): Promise<T> {
    const ended = new Deferred();
    this.calls.add(ended.promise);
    return Promise.resolve(work).finally(() => {
      this.calls.delete(ended.promise);
      ended.resolve();
    });
  }

  addRequest(response: ServerResponse): void {
    if (response.destroyed || this.requests.has(response)) return;
    const ended = new Deferred();
    this.requests.set(response, ended);
    response.once('close', () => {
      this.requests.delete(response);
      ended.resolve();
    });
  }

  /** Gives a promise for the end of each write that is open now. None rejects. */
  list(): Promise<unknown>[] {
    // A response that has begun to leave may be an event stream, which never ends.
    const open = [...this.requests].filter(([each]) => !each.headersSent);
    return [...this.calls, ...open.map(([, ended]) => ended.promise)];
  }
}
