// Middleware may generate a value for each request, such as a nonce. What the chain read
// does not account for that, so a response that may hold one must be seen twice.
import {isInAnyStorage} from '@loopwire/core/async';
import {addedKeysOf, propertyName} from '@loopwire/core/http';
import {LRUCache} from 'lru-cache';
import {Reply} from '../http/reply';
import {CachedCall} from '../http/route-call';
import {ownKeys} from '../inputs/contexts';
import {SHAPE, TENANT, USER} from '../inputs/names';
import {silently} from '../inputs/request-reads';
import {shortDigestOf} from '../service/names';
import {ChainWatch} from './chain-watch';

const MAX_SIGHTINGS = 10_000;
/** These inputs are what the client sent, parsed. */
const SENT =
  /^(?:(?:header|socket|cookies|signedCookies):|request:(?:method|url|originalUrl|baseUrl|query|params)$)/;
/** Node, Express, LoopBack and Loopwire put these on every request. */
const STOCK =
  /^(?:request:(?:route|body)$|binding:(?:rest|controller|middleware|loopwire)\.)/;
/** These identify the caller, whom the guards have already checked. */
const OF_CALLER = [USER, 'request:user', TENANT];
/** Matches each string, number and boolean in an input's text, but no field's name. */
const LEAF = /"(?:[^"\\]|\\.)*":?|[\d.]+|true|false/g;

/** Remembers the responses that the edge has seen once, and does not repeat yet. */
export class Sightings {
  private readonly seen = new LRUCache<string, [entry: string, body: string]>({
    // A limit on size allocates nothing ahead, unlike one on the count.
    maxSize: MAX_SIGHTINGS,
    sizeCalculation: () => 1,
  });

  /**
   * Says why the edge may not repeat a response yet, if it may not. The reason is empty
   * when a second request may remove the doubt. Requests that agree on the
   * `selected` inputs have the same `key`.
   */
  doubt(
    reply: Reply,
    chain: ChainWatch,
    body: Buffer,
    selected: readonly string[],
    key: string,
  ): string | undefined {
    const {call, stored, lookup} = reply;
    // What interceptors and middleware read of the request's properties is not seen.
    const mayBeAdded = !body.equals(stored.body) && carriesValues(call);
    if (!mayBeAdded && !hasMadeUpInput(reply, chain, selected))
      return undefined;
    // A digest is kept, because the key holds credentials.
    const request = shortDigestOf(`${chain.url}\n${key}`);
    const entry = shortDigestOf(JSON.stringify([lookup.texts, stored.etag]));
    const sent = shortDigestOf(body);
    const [lastEntry, lastSent] = this.seen.get(request) ?? [];
    this.seen.set(request, [entry, sent]);
    if (lastEntry !== entry) return '';
    return lastSent === sent
      ? undefined
      : 'middleware or an interceptor makes its body differ on each request';
  }
}

/** Whether an input holds anything but the headers that were read, and the caller. */
function hasMadeUpInput(
  {lookup}: Reply,
  chain: ChainWatch,
  selected: readonly string[],
): boolean {
  const known = new Set<string>();
  const others: string[] = [];
  for (const [name, text] of lookup.texts) {
    if (OF_CALLER.includes(name))
      leavesOf(text).forEach(leaf => known.add(leaf));
    else if (!SENT.test(name) && name !== SHAPE && !chain.properties.has(name))
      others.push(text);
  }
  if (others.length === 0) return false;
  for (const [header, value] of Object.entries(chain.headers)) {
    if (selected.includes(`header:${header}`)) known.add(JSON.stringify(value));
  }
  return others.flatMap(leavesOf).some(leaf => !known.has(leaf));
}

/** Whether middleware has left anything on a request, apart from its caller. */
function carriesValues({http, context}: CachedCall): boolean {
  const {request, response} = http;
  const names = silently(() => [
    ...Object.keys(response.locals).map(key => `locals:${key}`),
    ...addedKeysOf.request(request).map(key => `request:${propertyName(key)}`),
    ...addedKeysOf
      .response(response)
      .map(key => `responseField:${propertyName(key)}`),
    ...ownKeys(context).map(key => `binding:${key}`),
  ]);
  const isStock = (name: string): boolean =>
    SENT.test(name) || STOCK.test(name) || OF_CALLER.includes(name);
  return isInAnyStorage() || !names.every(isStock);
}

function leavesOf(text: string): string[] {
  return (text.match(LEAF) ?? []).filter(leaf => !leaf.endsWith(':'));
}
