import {RestServer} from '@loopback/rest';
import {describeRequest} from '@loopwire/core/tracing';
import {IncomingMessage, OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {AppCache} from '../app-cache';
import {edges, markAsHit, Reply, setCacheStatus} from '../http/reply';
import {CachedCall, isRead, report, skip} from '../http/route-call';
import {ownBytes} from '../http/stored-response';
import {silently} from '../inputs/request-reads';
import {guardOf} from '../metadata/guards';
import {MethodCache} from '../method-cache';
import {Entry} from '../stores/memory/entry';
import {Verification} from '../verify/verification';
import {EdgeVerification, edgeVerifications} from '../verify/verify-edge';
import {Admission} from './admission';
import {ChainWatch} from './chain-watch';
import {Body} from './compress';
import {EdgeIndex, Selector, Slot} from './edge-index';
import {keepTicksFast} from './fast-ticks';
import {Sightings} from './made-up-values';
import {CachedRoutes} from './routes';
import {socketShapeOf, SocketShapes} from './socket-shape';
import {Variant} from './variant';

/** A request listener for `node:http`, which is also a handler for Express. */
export type EdgeHandler = (
  request: IncomingMessage,
  response: ServerResponse,
  next?: (error?: unknown) => void,
) => void;

type Next = Parameters<EdgeHandler>[2];
/** Says whether the edge has answered. It is a promise if the edge had to wait. */
type Answered = boolean | Promise<boolean>;
type Request = IncomingMessage & {originalUrl?: string; res?: ServerResponse};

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
  private readonly shapes = new SocketShapes();
  private readonly sightings = new Sightings();
  /** Has `undefined` for a request that the edge failed to watch. */
  private readonly chains = new WeakMap<object, ChainWatch | undefined>();
  /** The methods for which it has kept a response at least once. */
  private readonly answerable = new WeakSet<MethodCache>();

  constructor(
    private readonly app: AppCache,
    private readonly server: RestServer,
  ) {
    this.routes = new CachedRoutes(app, server);
    edges.set(server, this);
    keepTicksFast();
  }

  get index(): EdgeIndex {
    const {settings, memory} = this.app.internals;
    this.createdIndex ??= new EdgeIndex(settings.memory, memory.history);
    return this.createdIndex;
  }

  /** Answers the request, or else hands it to the chain. */
  readonly handle: EdgeHandler = (request, response, next) => {
    let answered: Answered;
    try {
      answered = this.answer(request, response);
    } catch (error) {
      answered = this.recover(error, response);
    }
    if (answered === false) this.miss(request, response, next);
    else if (answered !== true) this.wait(answered, request, response, next);
  };

  /** Learns from the chain's response. It has no `body` if middleware hid that. */
  observe(reply: Reply, body?: Buffer): void {
    this.learn(reply, body).catch(error => report(reply.call, error));
  }

  clear(): void {
    this.createdIndex?.clear();
  }

  private answer(request: Request, response: ServerResponse): Answered {
    // The response's inputs are found through the request, as Express would link them.
    if (this.isMounted) request.res ??= response;
    const url = request.originalUrl ?? request.url!;
    const slot =
      isRead(request) &&
      this.createdIndex?.find(url, request, this.shapes.of(request, response));
    if (!slot || (request.method === 'HEAD' && !slot.variant.servesHead)) {
      return false;
    }
    const {internals, app} = this.app;
    const {reader} = internals;
    // A busy connection would otherwise keep the server from closing.
    if (app.state === 'stopping') response.shouldKeepAlive = false;
    const entry = reader.peek(slot.variant.entry.key);
    return entry !== undefined || reader.trustsMemory
      ? this.send(slot, entry, request, response)
      : this.sendFromStore(slot, request, response);
  }

  private async sendFromStore(
    slot: Slot,
    request: IncomingMessage,
    response: ServerResponse,
  ): Promise<boolean> {
    const found = await this.app.internals.reader.find(slot.variant.entry.key);
    const isFresh = found && Date.now() < found.freshUntil;
    return this.send(slot, isFresh ? found : undefined, request, response);
  }

  /** Sends the slot's response, if it was made from `entry` and its verdict holds. */
  private send(
    slot: Slot,
    entry: Entry | undefined,
    request: IncomingMessage,
    response: ServerResponse,
  ): Answered {
    const {variant} = slot;
    if (!variant.isFrom(entry) || variant.verdict?.isValid() === false) {
      this.index.delete(slot);
      return false;
    }
    const method = variant.verifiedMethod;
    if (method && this.app.verifier!.picks(method.cache.verify)) {
      this.prepareToVerify(slot, entry, request, response);
      return false;
    }
    describeRequest(EDGE_HIT);
    const sending = variant.send(request, response);
    return sending ? sending.then(() => this.count(entry)) : this.count(entry);
  }

  /** A hit counts once it is sent, because the chain answers if sending fails. */
  private count(entry: Entry): true {
    this.app.internals.monitor.hit(entry);
    return true;
  }

  private wait(
    answered: Promise<boolean>,
    ...[request, response, next]: Parameters<EdgeHandler>
  ): void {
    answered
      .catch(error => this.recover(error, response))
      .then(isAnswered => isAnswered || this.miss(request, response, next))
      .catch(error => response.destroy(error));
  }

  /** Reports the edge's own failure, and says whether it is too late for the chain. */
  private recover(error: unknown, response: ServerResponse): boolean {
    this.app.report(error);
    if (!response.headersSent) return false;
    // The client would otherwise wait for the rest of the response for ever.
    if (!response.writableEnded) response.destroy();
    return true;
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
    response.once('close', () => {
      try {
        if (!check.end()) this.index.delete(slot);
      } catch (error) {
        this.app.report(error);
      }
    });
  }

  /** Hands the request to the chain. What the chain throws is not the edge's to catch. */
  private miss(
    request: IncomingMessage,
    response: ServerResponse,
    next: Next,
  ): void {
    const runChain = (): void =>
      (this.server.requestHandler as EdgeHandler)(request, response, next);
    let chain: ChainWatch | undefined;
    try {
      this.shapes.forget(request);
      chain = this.watch(request, response);
    } catch (error) {
      this.chains.set(request, undefined);
      this.app.report(error);
    }
    if (!chain) return runChain();
    this.chains.set(request, chain);
    this.app.internals.dependencyScopes.run(chain.dependencies, runChain);
  }

  /** Starts to watch a request, if it may be an edge route's. */
  private watch(
    request: IncomingMessage,
    response: ServerResponse,
  ): ChainWatch | undefined {
    const url = request.url!;
    if (!isRead(request) || !this.routes.mayBeEdgeUrl(url)) return undefined;
    // LoopBack has no HEAD for a GET route. Node still leaves out the body.
    if (request.method === 'HEAD' && this.routes.headMeansGet(url)) {
      request.method = 'GET';
    }
    // The application may not have been started, or the route may be newer.
    this.app.infoOf(this.server).hookResponses();
    const {internals} = this.app;
    return new ChainWatch(internals, request, response, this.isMounted);
  }

  /** All before its `await` runs while the response's headers can still change. */
  private async learn(reply: Reply, body?: Buffer): Promise<void> {
    const {call} = reply;
    const {request, response} = call.http;
    if (!this.chains.has(request))
      return this.refuse(call, 'middleware rewrites its URL');
    const chain = this.chains.get(request);
    if (!chain) return;
    if (!body) return this.refuse(call, 'middleware hides what it sends');
    const status = response.statusCode;
    const check = edgeVerifications.get(request);
    if (check?.differencesFrom({status, body}).length) {
      setCacheStatus(call, 'miss');
      if (!response.headersSent) response.removeHeader('Age');
    } else if (check && !reply.entry) markAsHit(call, check.verification.entry);
    const early = silently(() => response.getHeaders());
    // Wait for the headers that middleware sets in `writeHead`.
    await Promise.resolve();
    chain.stop();
    const headers = {...early, ...response.getHeaders()};
    // If middleware has compressed the response meanwhile, `body` is still plain.
    headers['content-encoding'] = early['content-encoding'];
    await this.keep(reply, chain, {status, headers, body});
  }

  /** Adds the response to the index, if it is safe to repeat. */
  private async keep(
    reply: Reply,
    chain: ChainWatch,
    sent: {status: number; headers: OutgoingHttpHeaders; body: Buffer},
  ): Promise<void> {
    const {call, stored, entry: storing} = reply;
    const {http, controller, methodName, method} = call;
    const {request} = http;
    const {reauthorizeAfter} = method.cache.edge!;
    chain.throwIfFailed();
    const admission = new Admission(call, chain, sent.headers);
    edgeVerifications
      .get(request)
      ?.compare({...sent, headers: admission.sharedHeaders(stored.headers)});
    const refusal = admission.refusal();
    if (refusal !== undefined) return this.refuse(call, refusal);
    // The chain may have read, unseen, a property that the socket has gained meanwhile.
    if (socketShapeOf(request.socket) !== chain.socketShape) return;
    const selected = admission.selectingInputs();
    const selector = new Selector(selected);
    const key = selector.keyOf(
      request,
      chain.socketShape,
      chain.headers,
      chain.properties,
    );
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
    return new Body(kept.equals(bytes) ? kept : ownBytes(bytes));
  }

  /** Emits a `skip` with the reason, unless the edge does answer some of its calls. */
  private refuse(call: CachedCall, reason: string): void {
    // An empty reason is a temporary one.
    if (!reason || this.answerable.has(call.method)) return;
    skip(call, `the edge cannot answer it, as ${reason}`);
  }
}
