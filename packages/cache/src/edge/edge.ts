import {RestServer} from '@loopback/rest';
import {describeRequest} from '@loopwire/core/tracing';
import {IncomingMessage, OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {AppCache} from '../app-cache';
import {Reply} from '../http/reply';
import {CachedCall, report, skip} from '../http/route-call';
import {guardOf} from '../metadata/guards';
import {MethodCache} from '../method-cache';
import {Entry, keyTag} from '../stores/memory/entry';
import {refusalOf, selectingInputs, sharedHeaders} from './admission';
import {ChainWatch} from './chain-watch';
import {Body} from './compress';
import {EdgeIndex, Selector, Slot} from './edge-index';
import {EdgeRoutes} from './routes';
import {Variant} from './variant';
import {jwtExpiryIn, Verdict} from './verdict';

type Request = IncomingMessage & {originalUrl?: string};
type RunChain = (request: Request, response: ServerResponse) => void;

const EDGE_HIT = {'loopwire.cache': 'hit', 'loopwire.cache.edge': true};

/**
 * Answers hits ahead of Express and LoopBack. It keeps what the chain (middleware,
 * sequence, interceptors and method) sent, and repeats that to requests which agree
 * on all that the chain read. It does so only while the cache service has the entry
 * behind the response, so it needs no invalidation of its own.
 */
export class Edge {
  /** Whether the application mounts it, and so may see a request before it does. */
  isMounted = false;
  private createdIndex?: EdgeIndex;
  private readonly routes: EdgeRoutes;
  private readonly chains = new WeakMap<object, ChainWatch>();
  /** The methods for which it has kept a response at least once. */
  private readonly answerable = new WeakSet<MethodCache>();

  constructor(
    private readonly app: AppCache,
    private readonly server: RestServer,
  ) {
    this.routes = new EdgeRoutes(app, server);
  }

  get index(): EdgeIndex {
    const {settings, memory} = this.app.internals;
    return (this.createdIndex ??= new EdgeIndex(
      settings.memory,
      memory.history,
    ));
  }

  /** Answers the request, or else hands it to the chain. */
  handle(request: Request, response: ServerResponse, runChain: RunChain): void {
    const {method} = request;
    if (method !== 'GET' && method !== 'HEAD')
      return runChain(request, response);
    const slot = this.createdIndex?.find(
      request.originalUrl ?? request.url!,
      request,
    );
    if (!slot || (method === 'HEAD' && !slot.variant.servesHead)) {
      return this.miss(request, response, runChain);
    }
    const {internals, app} = this.app;
    // A busy connection would otherwise keep the server from closing.
    if (app.state === 'stopping') response.shouldKeepAlive = false;
    const {entryKey} = slot.variant;
    const entry = internals.reader.peek(entryKey);
    if (entry !== undefined || internals.reader.trustsMemory) {
      return this.answer(slot, entry, request, response, runChain);
    }
    internals.reader
      .find(entryKey)
      .catch(() => undefined)
      .then(found => {
        const fresh =
          found && Date.now() < found.freshUntil ? found : undefined;
        this.answer(slot, fresh, request, response, runChain);
      })
      .catch(error => response.destroy(error));
  }

  /** Learns from the chain's response. It has no `body` if middleware hid that. */
  observe(call: CachedCall, reply: Reply, body?: Buffer): void {
    const {request, response} = call.http;
    const chain = this.chains.get(request);
    if (!chain) return this.refuse(call, 'middleware rewrites its URL');
    if (!body) return this.refuse(call, 'middleware hides what it sends');
    const status = response.statusCode;
    const early = response.getHeaders();
    // Wait for the headers that middleware sets in `writeHead`.
    queueMicrotask(() => {
      chain.stop();
      const headers = {...early, ...response.getHeaders()};
      // If middleware has compressed the response meanwhile, `body` is still plain.
      headers['content-encoding'] = early['content-encoding'];
      this.learn(call, reply, chain, status, headers, body).catch(error =>
        report(call, error),
      );
    });
  }

  clear(): void {
    this.createdIndex?.clear();
  }

  private answer(
    slot: Slot,
    entry: Entry | undefined,
    request: Request,
    response: ServerResponse,
    runChain: RunChain,
  ): void {
    const {variant} = slot;
    if (variant.isFrom(entry) && variant.verdict?.isValid() !== false) {
      this.app.internals.monitor.hit(entry);
      describeRequest(EDGE_HIT);
      return variant.send(request, response);
    }
    this.index.delete(slot);
    this.miss(request, response, runChain);
  }

  /** Hands the request to the chain, and watches it if it may be an edge route's. */
  private miss(
    request: Request,
    response: ServerResponse,
    runChain: RunChain,
  ): void {
    if (!this.routes.has(request.url!)) return runChain(request, response);
    // LoopBack has no HEAD for a GET route. Node still leaves out the body.
    if (request.method === 'HEAD' && this.routes.headMeansGet(request.url!)) {
      request.method = 'GET';
    }
    // The application may not have been started, or the route may be newer.
    this.app.infoOf(this.server).hookResponses();
    const {internals} = this.app;
    const chain = new ChainWatch(internals, request, response, this.isMounted);
    this.chains.set(request, chain);
    chain.run(() => runChain(request, response));
  }

  private async learn(
    call: CachedCall,
    {stored, entry: storing}: Reply,
    chain: ChainWatch,
    status: number,
    headers: OutgoingHttpHeaders,
    body: Buffer,
  ): Promise<void> {
    const {http, controller, methodName, method} = call;
    const {request} = http;
    const {reauthorizeAfter} = method.cache.edge!;
    const refusal = refusalOf(call, chain, headers);
    if (refusal !== undefined) return this.refuse(call, refusal);
    const selector = new Selector(selectingInputs(call, chain, headers));
    const key = selector.keyOf(request, chain.headers, chain.properties);
    const entry = await storing;
    if (!entry || request.method !== 'GET') return;
    const verdict = this.verdictOf(call, chain, entry, key);
    if (!verdict?.isValid()) return;
    // Start-up refuses a guarded route, but an application may never be started.
    if (!reauthorizeAfter && (await guardOf(http, controller, methodName))) {
      return this.refuse(call, 'it has a guard');
    }
    const variant = new Variant(
      entry,
      status,
      sharedHeaders(headers, stored.headers),
      this.bodyFor(chain.url, body, entry),
      !this.routes.hasHeadRoute(request.path),
      verdict.isPermanent ? undefined : verdict,
    );
    this.answerable.add(method);
    this.index.add(chain.url, selector, key, variant);
  }

  private verdictOf(
    call: CachedCall,
    {dependencies, startedAt, historyVersion, url}: ChainWatch,
    entry: Entry,
    credentials: string,
  ): Verdict | undefined {
    const {memory, shared} = this.app.internals;
    // Skip the entry's own tags: invalidating one already drops the response.
    const own = new Set([...entry.tags, keyTag(entry.key)]);
    const tags = dependencies.tagsFor('', []).filter(tag => !own.has(tag));
    if (tags.length > 0 && shared && !shared.subscriber) {
      const why =
        'its store cannot announce that what the guards read has changed';
      return void this.refuse(call, why);
    }
    const until = Math.min(
      startedAt + (call.method.cache.edge!.reauthorizeAfter ?? Infinity),
      jwtExpiryIn(`${url}\n${credentials}`),
    );
    return new Verdict(until, memory.history, historyVersion, tags);
  }

  /** Variants with the same bytes share one `Body`, and so compress it once. */
  private bodyFor(url: string, bytes: Buffer, entry: Entry): Body {
    const bodies = this.index.variantsOf(url).map(({body}) => body);
    const kept = (entry.value as {body: Buffer}).body;
    return (
      bodies.find(body => body.bytes.equals(bytes)) ??
      // Copy the bytes, as a slice of Node's buffer pool would keep all of it alive.
      new Body(
        kept.equals(bytes) ? kept : Buffer.from(new Uint8Array(bytes).buffer),
      )
    );
  }

  /** Emits a `skip` with the reason, unless the edge does answer some of its calls. */
  private refuse(call: CachedCall, reason: string): void {
    if (this.answerable.has(call.method)) return;
    skip(call, `the edge cannot answer it, as ${reason}`);
  }
}
