import {wrapEndFirst} from '@loopwire/core/http';
import {IncomingHttpHeaders, IncomingMessage, ServerResponse} from 'node:http';
import {propertyName, RESPONSE_SHAPE, splitName} from '../inputs/names';
import {ReadObserver, readsOfRequest} from '../inputs/request-reads';
import {tapHeaders} from '../inputs/taps/header.tap';
import {tapProperties} from '../inputs/taps/request.tap';
import {Dependencies} from '../service/dependencies';
import {CacheEngine} from '../service/engine';
import {arrivalTextOf, isPutOnRequest, SHAPE} from './arrival';

/**
 * Watches one request through middleware, sequence, interceptors and method.
 * All that they know of the caller comes from its headers, its connection, and
 * whatever was put on it before it arrived.
 */
export class ChainWatch implements ReadObserver {
  /** As the client sent them: middleware may change the request's. */
  readonly headers: IncomingHttpHeaders;
  readonly url: string;
  /** The names of those that were read. */
  readonly inputs = new Set<string>();
  /** Those that something other than the cached method read. */
  readonly guardInputs = new Set<string>();
  /** The text of each that was put on the request before it arrived. */
  readonly arrival = new Map<string, string | undefined>();
  readonly startedAt = Date.now();
  /** The version of the cache's history when the request arrived. */
  readonly since: number;
  /** What guards, middleware and interceptors depend on. */
  readonly dependencies: Dependencies;
  private readonly reads;
  private readonly arrivedWith?: Set<string>;

  constructor(
    private readonly engine: CacheEngine,
    private readonly request: IncomingMessage & {originalUrl?: string},
    response: ServerResponse,
    isMounted: boolean,
  ) {
    this.headers = {...request.headers};
    this.url = request.originalUrl ?? request.url!;
    this.since = engine.memory.history.version;
    this.dependencies = engine.builds.begin();
    this.reads = readsOfRequest(request);
    this.reads.add(this);
    if (isMounted) {
      this.arrivedWith = new Set(Reflect.ownKeys(request).map(propertyName));
      this.read(SHAPE);
      this.read(RESPONSE_SHAPE);
      tapProperties(request, response as object, this.reads);
    }
    tapHeaders(request, this.reads);
    // Middleware that is mounted ahead of the edge also runs for its hits.
    if (Object.hasOwn(response, 'end')) wrapEndFirst(response);
    response.once('close', () => this.stop());
  }

  run(chain: () => void): void {
    this.engine.builds.run(this.dependencies, chain);
  }

  read(name: string): void {
    if (isPutOnRequest(name)) {
      if (!this.mayHaveArrived(name)) return;
      if (!this.arrival.has(name)) {
        this.arrival.set(name, arrivalTextOf(name, this.request));
      }
    } else if (!isFromClient(name)) return;
    this.inputs.add(name);
    if (this.reads.inMethod === 0) this.guardInputs.add(name);
  }

  overhear(name: string): void {
    if (isFromClient(name)) this.inputs.add(name);
  }

  stop(): void {
    this.reads.remove(this);
    this.engine.builds.end(this.dependencies);
  }

  private mayHaveArrived(name: string): boolean {
    if (!this.arrivedWith) return false;
    const [kind, key] = splitName(name);
    if (name === SHAPE || kind === 'locals' || kind === 'responseField')
      return true;
    return this.arrivedWith.has(kind === 'request' ? key : kind);
  }
}

function isFromClient(name: string): boolean {
  return name.startsWith('header:') || name.startsWith('socket:');
}
