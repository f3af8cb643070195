// Sends a stored response. A miss is sent from its stored form too, so that it
// cannot differ from a hit.
import {Application, ValueOrPromise} from '@loopback/core';
import {
  Response,
  RestBindings,
  RestServer,
  SendProvider,
  writeResultToResponse,
} from '@loopback/rest';
import {
  ageOf,
  beforeResponse,
  filterBody,
  hasAnswered,
} from '@loopwire/core/http';
import {describeRequest} from '@loopwire/core/tracing';
import {Lookup} from '../inputs/lookup';
import {headerOf} from '../inputs/names';
import {isUnchanged} from '../results/parsed-bodies';
import {hasHidden} from '../results/result-types';
import {SEND_TAG} from '../server-info';
import {copyOf, revive} from '../service/values/copy';
import {Entry} from '../stores/memory/entry';
import {applyChanges} from './header-changes';
import {
  CachedCall,
  FORWARDING_HEADERS,
  guarded,
  inputRulesOf,
  hasAppCodeAround,
  skip,
} from './route-call';
import {
  etagOf,
  isNotModified,
  isStorableStatus,
  isStoredResponse,
  StoredResponse,
} from './stored-response';

/** The values of the `Cache-Status` header (RFC 9211). */
export const HIT = 'loopwire; hit';
const MISS = 'loopwire; fwd=miss';
/** Matches a `Cache-Control` that already says which caches may keep the response. */
const NAMES_AUDIENCE = /(?:^|,)\s*(?:public|private|s-maxage)/i;

/** The answer to a call: a stored response, and how it was found. */
export interface Reply {
  call: CachedCall;
  stored: StoredResponse;
  /** Is `undefined` when the cache did not keep the response. */
  entry?: ValueOrPromise<Entry | undefined>;
  lookup: Lookup;
}

/** A custom strategy's answer has no stored response. */
type AnyReply = Partial<Reply> & {call: CachedCall};

/** Each server's `Edge`. Typed by shape, as importing `edge/` would be circular. */
export const edges = new WeakMap<
  RestServer,
  {observe(reply: Reply, body?: Buffer): void}
>();
/** The stored bytes of the result that is on its way to `send`. */
const storedBodies = new WeakMap<
  Response,
  {call: CachedCall; body: Buffer; parsed: unknown}
>();

/** Says in `Cache-Status`, and on the request's span, how the call is answered. */
export function setCacheStatus(
  {http}: CachedCall,
  outcome: 'hit' | 'miss',
): void {
  const text = outcome === 'hit' ? HIT : MISS;
  if (!http.response.headersSent) http.response.setHeader('Cache-Status', text);
  describeRequest({'loopwire.cache': outcome});
}

/** Is false for a corrupt value, or one whose result this process cannot restore. */
export function canReplay(
  call: CachedCall,
  value: unknown,
): value is StoredResponse {
  if (!isStoredResponse(value)) return false;
  if (value.kind !== 'json' || !value.types || !hasAppCodeAround(call))
    return true;
  return !!call.app.bodies.get(value, call.method.classes);
}

/** Answers a hit: does to the response what the method did, and delivers. */
export function replay(reply: Reply & {entry?: Entry}): unknown {
  const {call, stored, entry} = reply;
  const {response} = call.http;
  // Middleware may have answered meanwhile, as on a time-out.
  if (!response.headersSent) {
    if (stored.status) response.statusCode = stored.status;
    applyChanges(response, stored.headers);
    markAsHit(call, entry);
  }
  return deliver(reply);
}

/** Sets the headers by which a hit differs from a miss. */
export function markAsHit(call: CachedCall, entry?: Entry): void {
  const {response} = call.http;
  if (response.headersSent) return;
  setCacheStatus(call, 'hit');
  response.setHeader('Age', String(entry ? ageOf(entry.createdAt) : 0));
}

/** Delivers a request's own response, or else the `result` that it was made from. */
export function deliverOwn(reply: Reply, result: unknown): unknown {
  return canReplay(reply.call, reply.stored) ? deliver(reply) : result;
}

/** Gives the method's result, or sends the body and gives the response. */
export function deliver(reply: Reply): unknown {
  const {call, stored} = reply;
  const {response} = call.http;
  const {kind, body} = stored;
  const canSendBytes = kind === 'json' && !hasAppCodeAround(call);
  // Where nothing can change the body, the response needs no hooks.
  if (
    canSendBytes &&
    !Object.hasOwn(response, 'end') &&
    !hasAnswered(response)
  ) {
    response.setHeader('Content-Type', 'application/json');
    const hasBody =
      !setCachingHeaders(reply, body) || finalizeHead(reply, body);
    response.end(hasBody ? body : undefined);
    return response;
  }
  addCachingHeaders(reply);
  if (kind === 'none') return undefined;
  if (kind === 'text') return body.toString();
  if (kind === 'bytes') return Buffer.from(body);
  if (kind === 'sent') {
    if (!hasAnswered(response)) response.end(body);
    return stored.types ? response : undefined;
  }
  if (!canSendBytes) return resultOf(reply);
  if (!hasAnswered(response)) sendJson(response, body);
  return response;
}

/** Rebuilds the result, as a copy that middleware and interceptors may change. */
function resultOf({call, stored}: Reply): unknown {
  const {app, method, http} = call;
  // Hidden properties are safe only in the result's own classes, which hide them.
  const model = hasHidden(stored.types) ? undefined : method.cache.model;
  const {body} = stored;
  const parsed = !model && app.bodies.get(stored, method.classes);
  const value = parsed ? copyOf(parsed.value) : JSON.parse(String(body));
  // A string came from `toJSON()`. Box it, or LoopBack would send plain text.
  if (typeof value === 'string') return Object(value);
  if (parsed)
    storedBodies.set(http.response, {call, body, parsed: parsed.value});
  return model ? revive(value, model) : value;
}

/** Replaces LoopBack's `send` action with ours, but never an application's own. */
export function installSend(app: Application): void {
  const key = RestBindings.SequenceActions.SEND;
  const provider = app.getBinding(key, {optional: true})?.source?.value as
    {name?: string; value?(): Function} | undefined;
  // This goes by names, because the application may have its own copy of LoopBack.
  const isStock =
    provider?.name === SendProvider.name &&
    provider.value?.length === 0 &&
    provider.value()?.name === writeResultToResponse.name;
  if (isStock) app.bind(key).to(send).tag(SEND_TAG);
}

/** Saves serialising a result again, when nothing has changed it on its way. */
function send(response: Response, result: unknown): void {
  const stored = storedBodies.get(response);
  const isSame =
    stored && guarded(stored.call, () => isUnchanged(result, stored.parsed));
  if (isSame && !response.headersSent) {
    sendJson(response, stored.body);
  } else {
    writeResultToResponse(response, result);
  }
}

function sendJson(response: Response, body: Buffer): void {
  response.setHeader('Content-Type', 'application/json');
  response.end(body);
}

/**
 * Adds the caching headers, and answers 304, when the response ends. Only then
 * is it known what interceptors and middleware have made of the result.
 */
export function addCachingHeaders(reply: AnyReply): void {
  const {call} = reply;
  const {response} = call.http;
  let taggedBody: Buffer | undefined;
  beforeResponse(response, body => {
    if (response.headersSent) return;
    if (guarded(call, () => setCachingHeaders(reply, body))) taggedBody = body;
  });
  let isFinished = false;
  const finish = (body: Buffer): boolean => {
    if (!taggedBody || !isStorableStatus(response.statusCode)) return true;
    isFinished = true;
    // Express middleware may have rewritten the body.
    if (!body.equals(taggedBody)) response.setHeader('ETag', etagOf(body));
    return finalizeHead(reply, body);
  };
  filterBody(response, body => guarded(call, () => finish(body)) ?? true);
  if (!call.method.cache.edge) return;
  response.once('finish', () =>
    guarded(call, () => {
      if (!isFinished && isStorableStatus(response.statusCode)) tellEdge(reply);
    }),
  );
}

/** Offers the response to the edge. `body` is missing if middleware hid it. */
function tellEdge(reply: AnyReply, body?: Buffer): void {
  if (!reply.stored) return;
  const {call} = reply;
  const edge = edges.get(call.server.server);
  if (call.route.verb.toLowerCase() !== 'get') {
    skip(call, 'the edge cannot answer it, as it is not a GET operation');
  } else if (edge) edge.observe(reply as Reply, body);
  else skip(call, 'no edge is ahead of its server: mount edgeHandler(app)');
}

/** Sets Cache-Control, Vary and ETag. Gives whether the status is cacheable. */
function setCachingHeaders(reply: AnyReply, body: Buffer): boolean {
  const {call, stored} = reply;
  const {response} = call.http;
  const isStorable = isStorableStatus(response.statusCode);
  // Express's own `send` answers a conditional request by itself.
  if (isStorable || response.statusCode === 304) {
    setCacheControl(reply);
    setVary(reply);
  }
  if (isStorable && !response.hasHeader('etag')) {
    const same = stored?.body.equals(body);
    response.setHeader('ETag', same ? stored!.etag : etagOf(body));
  }
  return isStorable;
}

function setCacheControl({call, lookup}: AnyReply): void {
  const {response} = call.http;
  if (response.hasHeader('cache-control')) return;
  const {cacheControl = 'no-cache'} = call.method.cache;
  const rules = inputRulesOf(call);
  const isPerUser =
    rules.options.scope === 'user' ||
    rules.options.scope === 'tenant' ||
    lookup?.inputs.some(name => rules.isCaller(name));
  const needsPrivate = isPerUser && !NAMES_AUDIENCE.test(cacheControl);
  const text = needsPrivate ? `private, ${cacheControl}` : cacheControl;
  response.setHeader('Cache-Control', text);
}

function setVary({call, lookup}: AnyReply): void {
  const {response} = call.http;
  const {declared} = inputRulesOf(call).options;
  // Skip the forwarding headers, which come first and which no client sends.
  for (let at = FORWARDING_HEADERS.length; at < declared.length; at++) {
    response.vary(declared[at]);
  }
  for (const name of lookup?.read?.texts.keys() ?? []) {
    const header = headerOf(name);
    if (header && /^[\w-]+$/.test(header)) response.vary(header);
  }
  if (call.method.cache.edge) response.vary('Accept-Encoding');
}

/**
 * Shows the final response to the edge, and then answers `If-None-Match`. Gives
 * whether the body is to be sent.
 */
function finalizeHead(reply: AnyReply, body: Buffer): boolean {
  const {request, response} = reply.call.http;
  const {edge} = reply.call.method.cache;
  if (edge) tellEdge(reply, body);
  if (isNotModified(request, response.statusCode, response.getHeader('etag'))) {
    response.statusCode = 304;
    response.removeHeader('Content-Type');
    response.removeHeader('Content-Length');
    return false;
  }
  // Node gives no length for a HEAD, which an edge route receives as a GET.
  if (body.length && (!!edge || request.method === 'HEAD')) {
    response.setHeader('Content-Length', body.length);
  }
  return true;
}
