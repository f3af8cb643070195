import {RestServer} from '@loopback/rest';
import {describeRequest} from '@loopwire/core/tracing';
import {IncomingMessage, OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {AppCache} from '../app-cache';
import {edges, markAsHit, Reply, setCacheStatus} from '../http/reply';
import {CachedCall, isRead, report, skip} from '../http/route-call';
import {guardOf} from '../metadata/guards';
import {MethodCache} from '../method-cache';
import {Entry} from '../stores/memory/entry';
import {Verification} from '../verify/verification';
import {EdgeVerification, edgeVerifications} from '../verify/verify-edge';
import {Admission} from './admission';
import {ChainWatch} from './chain-watch';
import {Body} from './compress';
import {EdgeIndex, Selector, Slot} from './edge-index';
import {Sightings} from './made-up-values';
import {CachedRoutes} from './routes';
import {Variant} from './variant';

/** A request listener for `node:http`, which is also a handler for Express. */
export type EdgeHandler = (
  request: IncomingMessage,
  response: ServerResponse,
  next?: (error?: unknown) => void,
) => void;

type Request = IncomingMessage & {originalUrl?: string};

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
  private readonly routes: CachedRoutes;
  private readonly sightings = new Sightings();
  private readonly chains = new WeakMap<object, ChainWatch>();
  /** The methods for which it has kept a response at least once. */
  private readonly answerable = new WeakSet<MethodCache>();

  constructor(
    private readonly app: AppCache,
    private readonly server: RestServer,
  ) {
    this.routes = new CachedRoutes(app, server);
    edges.set(server, this);
  }

  get index(): EdgeIndex {
    const {settings, memory} = this.app.internals;
    this.createdIndex ??= new EdgeIndex(settings.memory, memory.history);
    return this.createdIndex;
  }

  /** Answers the request, or else hands it to the chain. */
  readonly handle: EdgeHandler = (request: Request, response, next) => {
    const url = request.originalUrl ?? request.url!;
    const slot = isRead(request) && this.createdIndex?.find(url, request);
    if (!slot || (request.method === 'HEAD' && !slot.variant.servesHead)) {
      return this.miss(request, response, next);
    }
    const {internals, app} = this.app;
    const {reader} = internals;
    // A busy connection would otherwise keep the server from closing.
    if (app.state === 'stopping') response.shouldKeepAlive = false;
    const {variant} = slot;
    const answer = (entry?: Entry): void => {
      if (!variant.isFrom(entry) || variant.verdict?.isValid() === false) {
        this.index.delete(slot);
        return this.miss(request, response, next);
      }
      const method = variant.verifiedMethod;
      if (method && this.app.verifier!.picks(method.cache.verify)) {
        this.prepareToVerify(slot, entry, request, response);
        return this.miss(request, response, next);
      }
      internals.monitor.hit(entry);
      describeRequest(EDGE_HIT);
      variant.send(request, response);
    };
    const entry = reader.peek(variant.entry.key);
    if (entry !== undefined || reader.trustsMemory) return answer(entry);
    reader
      .find(variant.entry.key)
      .catch(() => undefined)
      .then(found =>
        answer(found && Date.now() < found.freshUntil ? found : undefined),
      )
      .catch(error => response.destroy(error));
  };

  /** Learns from the chain's response. It has no `body` if middleware hid that. */
  observe(reply: Reply, body?: Buffer): void {
    const {call} = reply;
    const {request, response} = call.http;
    const chain = this.chains.get(request);
    if (!chain) return this.refuse(call, 'middleware rewrites its URL');
    if (!body) return this.refuse(call, 'middleware hides what it sends');
    const status = response.statusCode;
    const check = edgeVerifications.get(request);
    if (check?.differencesFrom({status, body}).length) {
      setCacheStatus(call, 'miss');
      if (!response.headersSent) response.removeHeader('Age');
    } else if (check && !reply.entry) markAsHit(call, check.verification.entry);
    const early = response.getHeaders();
    // Wait for the headers that middleware sets in `writeHead`.
    queueMicrotask(() => {
      chain.stop();
      const headers = {...early, ...response.getHeaders()};
      // If middleware has compressed the response meanwhile, `body` is still plain.
      headers['content-encoding'] = early['content-encoding'];
      this.learn(reply, chain, {status, headers, body}).catch(error =>
        report(call, error),
      );
    });
  }

  clear(): void {
    this.createdIndex?.clear();
  }

  /** Has the chain answer a hit, and compares what it sends with the variant. */
  private prepareToVerify(
    slot: Slot,
    entry: Entry,
    request: IncomingMessage,
    response: ServerResponse,
  ): void {
    const {status, headers, body, verdict, verifiedMethod} = slot.variant;
    const check = new EdgeVerification(
      new Verification(
        this.app.verifier!,
        verifiedMethod!.label,
        entry,
        () => verdict?.isValid() === false,
      ),
      {status, headers, body: body.bytes},
    );
    edgeVerifications.set(request, check);
    // A caller whom the guards have now refused must not be answered again.
    response.once('close', () => check.end() || this.index.delete(slot));
  }

  /** Hands the request to the chain, and watches it if it may be an edge route's. */
  private miss(...[request, response, next]: Parameters<EdgeHandler>): void {
    const runChain = (): void =>
      (this.server.requestHandler as EdgeHandler)(request, response, next);
    const url = request.url!;
    if (!isRead(request) || !this.routes.mayBeEdgeUrl(url)) return runChain();
    // LoopBack has no HEAD for a GET route. Node still leaves out the body.
    if (request.method === 'HEAD' && this.routes.headMeansGet(url)) {
      request.method = 'GET';
    }
    // The application may not have been started, or the route may be newer.
    this.app.infoOf(this.server).hookResponses();
    const {internals} = this.app;
    const chain = new ChainWatch(internals, request, response, this.isMounted);
    this.chains.set(request, chain);
    internals.dependencyScopes.run(chain.dependencies, runChain);
  }

  private async learn(
    reply: Reply,
    chain: ChainWatch,
    sent: {status: number; headers: OutgoingHttpHeaders; body: Buffer},
  ): Promise<void> {
    const {call, stored, entry: storing} = reply;
    const {http, controller, methodName, method} = call;
    const {request} = http;
    const {reauthorizeAfter} = method.cache.edge!;
    const admission = new Admission(call, chain, sent.headers);
    edgeVerifications
      .get(request)
      ?.compare({...sent, headers: admission.sharedHeaders(stored.headers)});
    const refusal = admission.refusal();
    if (refusal !== undefined) return this.refuse(call, refusal);
    const selected = admission.selectingInputs();
    const selector = new Selector(selected);
    const key = selector.keyOf(request, chain.headers, chain.properties);
    const entry = await storing;
    if (!entry || request.method !== 'GET') return;
    const doubt = this.sightings.doubt(reply, chain, sent.body, selected, key);
    if (doubt !== undefined) return this.refuse(call, doubt);
    const verdict = chain.verdictFor(entry, key, reauthorizeAfter);
    const {shared} = this.app.internals;
    if (verdict.tags.length > 0 && shared && !shared.subscriber) {
      const why =
        'its store cannot announce that what the guards read has changed';
      return this.refuse(call, why);
    }
    if (!verdict.isValid()) return;
    // Start-up refuses a guarded route, but an application may never be started.
    if (!reauthorizeAfter && (await guardOf(http, controller, methodName))) {
      return this.refuse(call, 'it has a guard');
    }
    const variant = new Variant(
      entry,
      sent.status,
      admission.sharedHeaders(stored.headers),
      this.bodyFor(chain.url, sent.body, entry),
      !this.routes.hasHeadRoute(request.path),
      verdict.isPermanent ? undefined : verdict,
      method.cache.verify > 0 ? method : undefined,
    );
    this.answerable.add(method);
    this.index.add(chain.url, selector, key, variant);
  }

  /** Variants with the same bytes share one `Body`, and so compress it once. */
  private bodyFor(url: string, bytes: Buffer, entry: Entry): Body {
    const twin = this.index
      .variantsOf(url)
      .find(({body}) => body.bytes.equals(bytes));
    if (twin) return twin.body;
    const kept = (entry.value as {body: Buffer}).body;
    if (kept.equals(bytes)) return new Body(kept);
    // Copy the bytes, as a slice of Node's buffer pool would keep all of it alive.
    return new Body(Buffer.from(new Uint8Array(bytes).buffer));
  }

  /** Emits a `skip` with the reason, unless the edge does answer some of its calls. */
  private refuse(call: CachedCall, reason: string): void {
    // An empty reason is a temporary one.
    if (!reason || this.answerable.has(call.method)) return;
    skip(call, `the edge cannot answer it, as ${reason}`);
  }
}
