import {hasAnswered} from '@loopwire/core/http';
import {copyOf} from '../service/values/copy';
import {revive} from '../service/values/revive';
import {Entry} from '../stores/memory/entry';
import {
  addCachingHeaders,
  addCachingHeadersNow,
  ageOf,
  markHit,
  Source,
} from './caching-headers';
import {applyChanges} from './header-watch';
import {CachedCall, isWrapped, onHiddenRead} from './route-call';
import {offerBody, sendJson} from './send';
import {StoredResponse} from './stored-response';

/** False when the result would be of a class that this process has yet to meet. */
export function canDeliver(call: CachedCall, stored: StoredResponse): boolean {
  if (stored.kind !== 'json' || !stored.types || !isWrapped(call)) return true;
  return parsedOf(call, stored) !== undefined;
}

/** Does to the response what the method did, and gives the method's result. */
export function replay(
  call: CachedCall,
  source: Source & {entry?: Entry},
): unknown {
  const {response} = call.http;
  const {stored, entry} = source;
  // Middleware may have answered meanwhile, as on a time-out.
  if (!response.headersSent) {
    if (stored.status) response.statusCode = stored.status;
    applyChanges(response, stored.headers);
    markHit(call);
    response.setHeader('Age', String(entry ? ageOf(entry.createdAt) : 0));
  }
  return deliver(call, source);
}

/** Gives the result from its stored form, so that a miss reads as a hit does. */
export function deliver(call: CachedCall, source: Source): unknown {
  const {response} = call.http;
  const {stored} = source;
  const {kind, body} = stored;
  if (kind === 'json' && isUnobstructed(call)) {
    // Nothing would look at a result, or change the body.
    response.setHeader('Content-Type', 'application/json');
    response.end(addCachingHeadersNow(call, source, body) ? body : undefined);
    return response;
  }
  addCachingHeaders(call, source);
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

function isUnobstructed(call: CachedCall): boolean {
  const {response} = call.http;
  return (
    !isWrapped(call) &&
    !Object.hasOwn(response, 'end') &&
    !hasAnswered(response)
  );
}

function parsedOf(
  {app, method}: CachedCall,
  stored: StoredResponse,
): {value: unknown} | undefined {
  return app.bodies.get(stored, method.classes, onHiddenRead({app, method}));
}

function resultOf(call: CachedCall, stored: StoredResponse): unknown {
  const {method, http} = call;
  const {model} = method.cache;
  const parsed = !model && parsedOf(call, stored);
  const value = parsed ? copyOf(parsed.value) : JSON.parse(String(stored.body));
  if (parsed) offerBody(http.response, stored.body, parsed.value);
  // As from `toJSON()`. Boxed, it is sent as JSON again and not as plain text.
  if (typeof value === 'string') return Object(value);
  return model ? revive(value, model) : value;
}
