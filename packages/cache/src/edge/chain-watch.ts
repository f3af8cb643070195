import {listenToStorages} from '@loopwire/core/async';
import {isPeerKey, propertyName} from '@loopwire/core/http';
import {
  IncomingHttpHeaders,
  IncomingMessage,
  OutgoingHttpHeaders,
  ServerResponse,
} from 'node:http';
import {Budget} from '../inputs/budget';
import {InputDescriber} from '../inputs/describe-data';
import {SHAPE, splitName} from '../inputs/names';
import {
  ReadObserver,
  readsOfRequest,
  RequestReads,
  unobserved,
} from '../inputs/request-reads';
import {inputsInStore, storedValueOf} from '../inputs/storages';
import {shapeOf, tapHeaders, tapProperties} from '../inputs/taps/request.tap';
import {requestValueOf} from '../inputs/values';
import {Dependencies} from '../service/dependencies/dependencies';
import {earliestExpiryIn} from '../service/dependencies/expiry-tags';
import {withWriteTags} from '../service/dependencies/table-tags';
import {CacheInternals} from '../service/cache-internals';
import {Entry, keyTag} from '../stores/memory/entry';
import {socketShapeOf} from './socket-shape';
import {jwtExpiryIn, Verdict} from './verdict';

const PROPERTY_INPUT =
  /^(?:request|cookies|signedCookies|session|locals|response|responseField|storage):/;

/**
 * Records what "the chain" reads of one request. The chain is all that an edge hit
 * skips: middleware, the sequence, interceptors and the method.
 *
 * All that the chain knows of a caller comes from the headers and the connection.
 * Where the edge is mounted, it may also come from properties that middleware
 * ahead of the edge has put on the request.
 */
export class ChainWatch implements ReadObserver {
  /** A copy of the client's headers, because middleware may change the request's. */
  readonly headers: IncomingHttpHeaders;
  readonly url: string;
  readonly inputs = new Set<string>();
  /** The inputs that something other than the cached method read. */
  readonly guardInputs = new Set<string>();
  /** The properties among the inputs, each with its text from `propertyTextOf`. */
  readonly properties = new Map<string, string | undefined>();
  /** The shape of the socket when the request arrived. */
  readonly socketShape: string;
  private readonly startedAt = Date.now();
  /** The version of the cache's history when the request arrived. */
  private readonly historyVersion: number;
  /** What guards, middleware and interceptors depend on. */
  readonly dependencies: Dependencies;
  private readonly reads: RequestReads;
  /** The names of the request's properties when it reached a mounted edge. */
  private readonly arrivedWith?: Set<string>;
  /** The response's headers then. */
  private readonly presetHeaders?: OutgoingHttpHeaders;
  private readonly stopListening?: () => void;

  constructor(
    private readonly internals: CacheInternals,
    private readonly request: IncomingMessage & {originalUrl?: string},
    response: ServerResponse,
    isMounted: boolean,
  ) {
    this.headers = {...request.headers};
    this.url = request.originalUrl ?? request.url!;
    this.socketShape = socketShapeOf(request.socket);
    this.historyVersion = internals.memory.history.version;
    this.reads = readsOfRequest(request);
    this.dependencies = internals.dependencyScopes.begin();
    // This comes first, so that the watch ends even if one of the taps fails.
    response.once('close', () => this.stop());
    this.reads.add(this);
    if (isMounted) {
      this.arrivedWith = new Set(Reflect.ownKeys(request).map(propertyName));
      this.presetHeaders = response.getHeaders();
      this.read(SHAPE);
      this.stopListening = listenToStorages((storage, store) =>
        this.reads.guard(() => this.readStore(storage, store)),
      );
      tapProperties(request, response, this.reads);
    }
    tapHeaders(request, this.reads);
  }

  /** Throws what went wrong in watching the request, as a read may have been missed. */
  throwIfFailed(): void {
    if (this.reads.failure) throw this.reads.failure.error;
  }

  read(name: string): void {
    if (isProperty(name)) {
      if (!this.mayPredateEdge(name)) return;
      if (!this.properties.has(name)) {
        this.properties.set(name, this.textOnArrival(name));
      }
    } else if (!isFromClient(name)) return;
    this.inputs.add(name);
    if (this.reads.inMethod === 0) this.guardInputs.add(name);
  }

  /** Counts what the cache itself caused to be read, though not as a guard's input. */
  readByCache(name: string): void {
    if (isFromClient(name)) this.inputs.add(name);
  }

  stop(): void {
    this.reads.remove(this);
    this.stopListening?.();
    this.internals.dependencyScopes.end(this.dependencies);
  }

  /** Says how long the chain's decision to let this request through holds. */
  verdictFor(entry: Entry, credentials: string, maxAge = Infinity): Verdict {
    // Skip the entry's own tags: invalidating one already drops the response.
    const own = new Set([...entry.tags, keyTag(entry.key)]);
    const all = this.dependencies.tagsFor('', []);
    const tags = withWriteTags(all, this.internals.writer.tableLookup).filter(
      tag => !own.has(tag),
    );
    const tokenExpiry = jwtExpiryIn(`${this.url}\n${credentials}`);
    const until = Math.min(
      this.startedAt + maxAge,
      tokenExpiry,
      earliestExpiryIn(all),
    );
    const {history} = this.internals.memory;
    return new Verdict(until, history, this.historyVersion, tags);
  }

  /** A store that was current when the request arrived came from ahead of the edge. */
  private readStore(storage: string, store: unknown): void {
    for (const [name, value] of inputsInStore(storage, store)) {
      this.inputs.add(name);
      if (this.properties.has(name)) continue;
      const text = textOf(() => value);
      this.properties.set(name, text);
    }
  }

  /** The chain sets response headers too, which the next request will not arrive with. */
  private textOnArrival(name: string): string | undefined {
    const [kind, key] = splitName(name);
    if (kind !== 'response') return propertyTextOf(name, this.request);
    return textOf(() =>
      key === '*' ? this.presetHeaders : this.presetHeaders![key],
    );
  }

  /** Whether middleware ahead of a mounted edge may have set this property. */
  private mayPredateEdge(name: string): boolean {
    const [kind, key] = splitName(name);
    // A connection outlives its requests, so an earlier one may have set this.
    if (kind === 'socket') return true;
    if (!this.arrivedWith || kind === 'storage') return false;
    const isOnResponse = kind === 'locals' || kind.startsWith('response');
    if (isOnResponse || name === SHAPE) return true;
    return this.arrivedWith.has(kind === 'request' ? key : kind);
  }
}

function isFromClient(name: string): boolean {
  return name.startsWith('header:') || name.startsWith('socket:');
}

/** Whether an input is something that middleware puts on a request, or beside it. */
export function isProperty(name: string): boolean {
  if (!name.startsWith('socket:')) return PROPERTY_INPUT.test(name);
  return !isPeerKey(splitName(name)[1]);
}

/**
 * Gives a property's value as text to compare. That is empty if the request lacks
 * the property, and `undefined` if its value cannot be compared.
 */
export function propertyTextOf(
  name: string,
  request: IncomingMessage,
): string | undefined {
  if (name === SHAPE) return shapeOf(request);
  if (name.startsWith('storage:')) return textOf(() => storedValueOf(name));
  return textOf(() => requestValueOf(...splitName(name), request));
}

function textOf(read: () => unknown): string | undefined {
  try {
    return unobserved(() => {
      const value = read();
      if (value === undefined) return '';
      const describer = new InputDescriber(new Budget());
      const text = describer.describe(value);
      return describer.isPartial ? undefined : text;
    });
  } catch {
    return undefined;
  }
}
