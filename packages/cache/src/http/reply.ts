// Sends a stored response. A miss is sent from its stored form too, so that it
// cannot differ from a hit.
import {Application, ValueOrPromise} from '@loopback/core';
import {
  Response,
  RestBindings,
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
import {AppCache} from '../app-cache';
import {Lookup} from '../inputs/lookup';
import {headerOf} from '../inputs/names';
import {isUnchanged} from '../results/parsed-bodies';
import {SEND_TAG} from '../server-info';
import {copyOf, revive} from '../service/values/copy';
import {Entry} from '../stores/memory/entry';
import {applyChanges, listOf} from './header-changes';
import {
  CachedCall,
  FORWARDING_HEADERS,
  inputRulesOf,
  isWrapped,
  onHiddenRead,
} from './route-call';
import {
  etagOf,
  isStorableStatus,
  matchesEtag,
  StoredResponse,
} from './stored-response';

/** The values of the `Cache-Status` header (RFC 9211). */
export const HIT = 'loopwire; hit';
const MISS = 'loopwire; fwd=miss';

/** A stored response, and how it was found. */
export interface Reply {
  stored: StoredResponse;
  /** Is `undefined` when the cache did not keep the response. */
  entry?: ValueOrPromise<Entry | undefined>;
  lookup: Lookup;
}

/**
 * Hears of an edge route's response, just before its headers are sent. It hears
 * afterwards, without `body`, if middleware kept the final content from us.
 */
type EdgeListener = (call: CachedCall, reply: Reply, body?: Buffer) => void;

const edgeListeners = new WeakMap<AppCache, EdgeListener>();
/** The stored bytes of the result that is on its way to `send`. */
const storedBodies = new WeakMap<Response, {body: Buffer; parsed: unknown}>();

export function onEdgeResponse(app: AppCache, listener: EdgeListener): void {
  edgeListeners.set(app, listener);
}

export function markHit({http: {response}}: CachedCall): void {
  if (!response.headersSent) response.setHeader('Cache-Status', HIT);
  describeRequest({'loopwire.cache': 'hit'});
}

export function markMiss({http: {response}}: CachedCall): void {
  if (!response.headersSent) response.setHeader('Cache-Status', MISS);
  describeRequest({'loopwire.cache': 'miss'});
}

/** Is false when the result needs a class that this process has not seen yet. */
export function canDeliver(call: CachedCall, stored: StoredResponse): boolean {
  if (stored.kind !== 'json' || !stored.types || !isWrapped(call)) return true;
  return parsedBodyOf(call, stored) !== undefined;
}

/** Answers a hit: does to the response what the method did, and delivers. */
export function replay(
  call: CachedCall,
  reply: Reply & {entry?: Entry},
): unknown {
  const {response} = call.http;
  const {stored, entry} = reply;
  // Middleware may have answered meanwhile, as on a time-out.
  if (!response.headersSent) {
    if (stored.status) response.statusCode = stored.status;
    applyChanges(response, stored.headers);
    markHit(call);
    response.setHeader('Age', String(entry ? ageOf(entry.createdAt) : 0));
  }
  return deliver(call, reply);
}

/** Gives the method's result, or sends the body and gives the response. */
export function deliver(call: CachedCall, reply: Reply): unknown {
  const {response} = call.http;
  const {stored} = reply;
  const {kind, body} = stored;
  if (kind === 'json' && canSendDirectly(call)) {
    response.setHeader('Content-Type', 'application/json');
    const hasBody =
      !setCachingHeaders(call, reply, body) || finish(call, reply, body);
    response.end(hasBody ? body : undefined);
    return response;
  }
  addCachingHeaders(call, reply);
  switch (kind) {
    case 'none':
      return undefined;
    case 'text':
      return body.toString();
    case 'bytes':
      return Buffer.from(body);
    case 'sent':
      if (!hasAnswered(response)) response.end(body);
      return stored.types ? response : undefined;
  }
  if (isWrapped(call)) return resultOf(call, stored);
  if (!hasAnswered(response)) sendJson(response, body);
  return response;
}

/** Whether nothing would look at a result, or change the body. */
function canSendDirectly(call: CachedCall): boolean {
  const {response} = call.http;
  return (
    !isWrapped(call) &&
    !Object.hasOwn(response, 'end') &&
    !hasAnswered(response)
  );
}

function parsedBodyOf(
  {app, method}: CachedCall,
  stored: StoredResponse,
): {value: unknown} | undefined {
  return app.bodies.get(stored, method.classes, onHiddenRead({app, method}));
}

/** Rebuilds the result, as a copy that middleware and interceptors may change. */
function resultOf(call: CachedCall, stored: StoredResponse): unknown {
  const {model} = call.method.cache;
  const {body} = stored;
  const parsed = !model && parsedBodyOf(call, stored);
  const value = parsed ? copyOf(parsed.value) : JSON.parse(String(body));
  // A string came from `toJSON()`. Box it, or LoopBack would send plain text.
  if (typeof value === 'string') return Object(value);
  if (parsed)
    storedBodies.set(call.http.response, {body, parsed: parsed.value});
  return model ? revive(value, model) : value;
}

/** Replaces LoopBack's `send` action with ours, but never an application's own. */
export function installSend(app: Application): void {
  const key = RestBindings.SequenceActions.SEND;
  const provider = app.getBinding(key, {optional: true})?.source?.value;
  if (isStockSend(provider)) app.bind(key).to(send).tag(SEND_TAG);
}

// This goes by names, because the application may have its own copy of LoopBack.
function isStockSend(value: unknown): boolean {
  const provider = value as {name?: string; value?(): Function} | undefined;
  return (
    provider?.name === SendProvider.name &&
    provider.value?.length === 0 &&
    provider.value()?.name === writeResultToResponse.name
  );
}

/** Saves serialising a result again, when nothing has changed it on its way. */
function send(response: Response, result: unknown): void {
  const stored = storedBodies.get(response);
  if (stored && !response.headersSent && isUnchanged(result, stored.parsed)) {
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
export function addCachingHeaders(call: CachedCall, reply?: Reply): void {
  const {response} = call.http;
  /** The body that the ETag was made for. */
  let taggedBody: Buffer | undefined;
  beforeResponse(response, body => {
    if (response.headersSent || !setCachingHeaders(call, reply, body)) return;
    taggedBody = body;
  });
  let isFinished = false;
  filterBody(response, body => {
    if (!taggedBody || !isStorableStatus(response.statusCode)) return true;
    isFinished = true;
    // Express middleware may have rewritten the body.
    if (!isSame(body, taggedBody)) response.setHeader('ETag', etagOf(body));
    return finish(call, reply, body);
  });
  if (!reply || !call.method.cache.edge) return;
  response.once('finish', () => {
    if (isFinished || !isStorableStatus(response.statusCode)) return;
    edgeListeners.get(call.app)?.(call, reply);
  });
}

/** Gives whether the response is one that a cache may keep. */
function setCachingHeaders(
  call: CachedCall,
  reply: Reply | undefined,
  body: Buffer,
): boolean {
  const {response} = call.http;
  const isStorable = isStorableStatus(response.statusCode);
  // Express's own `send` answers a conditional request by itself.
  if (isStorable || response.statusCode === 304) {
    setCacheControl(call, reply);
    setVary(call, reply);
  }
  if (isStorable && !response.hasHeader('etag')) {
    const stored = reply?.stored;
    const same = stored && isSame(body, stored.body);
    response.setHeader('ETag', same ? stored.etag : etagOf(body));
  }
  return isStorable;
}

function setCacheControl(call: CachedCall, reply?: Reply): void {
  const {response} = call.http;
  if (response.hasHeader('cache-control')) return;
  const {cacheControl = 'no-cache'} = call.method.cache;
  const rules = inputRulesOf(call);
  const isPerUser =
    rules.options.scope === 'user' ||
    reply?.lookup.inputs.some(name => rules.isCaller(name));
  const namesAudience =
    cacheControl !== 'no-cache' &&
    listOf(cacheControl).some(each =>
      /^(?:public|private|s-maxage)/.test(each),
    );
  const text =
    isPerUser && !namesAudience ? `private, ${cacheControl}` : cacheControl;
  response.setHeader('Cache-Control', text);
}

function setVary(call: CachedCall, reply?: Reply): void {
  const {response} = call.http;
  const {declared} = inputRulesOf(call).options;
  // Skip the forwarding headers, which come first and which no client sends.
  for (let at = FORWARDING_HEADERS.length; at < declared.length; at++) {
    response.vary(declared[at]);
  }
  for (const name of reply?.lookup.read?.texts.keys() ?? []) {
    const header = headerOf(name);
    if (header && /^[\w-]+$/.test(header)) response.vary(header);
  }
  if (call.method.cache.edge) response.vary('Accept-Encoding');
}

/**
 * Shows the final response to the edge, and then answers `If-None-Match`. Gives
 * whether the body is to be sent.
 */
function finish(
  call: CachedCall,
  reply: Reply | undefined,
  body: Buffer,
): boolean {
  const {request, response} = call.http;
  const {edge} = call.method.cache;
  if (edge && reply) edgeListeners.get(call.app)?.(call, reply, body);
  const condition = request.headers['if-none-match'];
  if (
    condition !== undefined &&
    response.statusCode < 300 &&
    matchesEtag(condition, String(response.getHeader('etag')))
  ) {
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

function isSame(a: Buffer, b: Buffer): boolean {
  return a === b || a.equals(b);
}
