// Taps a request and its response, and reports each read under an input's name.
import {RequestContext} from '@loopback/rest';
import {
  addedKeysOf,
  isWatchedView,
  tapHeaderReads,
  tapPeer,
  watchKeys,
  watchProperty,
  propertyName,
} from '@loopwire/core/http';
import {memoize} from '@loopwire/core/loopback';
import {IncomingMessage, ServerResponse} from 'node:http';
import {privateFieldsOf} from '../../platform/classes';
import {isOpaque} from '../../service/values/snapshot';
import {ALL_HEADERS, COLLECTIONS} from '../names';
import {RequestReads, unobserved} from '../request-reads';

/** Express and the cache read these response headers only in order to write them. */
export const WRITTEN =
  /^(?:content-(?!language)|cache-|etag$|vary$|last-modified$|link$|set-cookie$)/;

/** Reports reads of a request, with what middleware has put on it so far. */
export function tapRequest(
  {request, response}: RequestContext,
  reads: RequestReads,
): void {
  tapProperties(request, response, reads);
  tapHeaders(request, reads);
}

/** Reports reads of what the client sent, and of where it came from. */
export function tapHeaders(
  request: IncomingMessage,
  reads: RequestReads,
): void {
  request.headers = watchKeys(request.headers, name =>
    reads.read(name === undefined ? ALL_HEADERS : `header:${name}`),
  );
  request.rawHeaders = watchKeys(request.rawHeaders, () =>
    reads.read(ALL_HEADERS),
  );
  tapPeer(request, reads);
}

/** Reports reads of the properties that both have now, and of the response's headers. */
export function tapProperties(
  request: object,
  response: ServerResponse & {locals?: object},
  reads: RequestReads,
): void {
  for (const key of addedKeysOf.request(request)) {
    const name = propertyName(key);
    const isWatched = watchProperty(request, key, value => {
      const isCollection = reads.isObserved && COLLECTIONS.includes(name);
      const view =
        isCollection && reads.guard(() => viewOf(name, value, reads));
      if (view) return view;
      reads.read(`request:${name}`);
      return value;
    });
    // A property that cannot be watched must count as read.
    if (!isWatched) reads.assumeRead(`request:${name}`);
  }
  for (const key of addedKeysOf.response(response)) {
    const name = `responseField:${propertyName(key)}`;
    const report = (value: unknown): unknown => (reads.read(name), value);
    if (!watchProperty(response, key, report)) reads.assumeRead(name);
  }
  const locals = viewOf('locals', response.locals, reads);
  if (locals) response.locals = locals;
  else if (response.locals) reads.assumeRead('locals:*');
  const onHeaderRead = (name: string): void => {
    const lower = reads.isObserved && String(name).toLowerCase();
    if (lower && !WRITTEN.test(lower)) reads.read(`response:${lower}`);
  };
  tapHeaderReads(response, onHeaderRead, unobserved);
}

/** Names the properties that have been put on a request, its response and its socket. */
export function shapeOf(request: IncomingMessage & {res?: object}): string {
  const {res, socket} = request;
  const parts = [
    namesOf(addedKeysOf.request(request)),
    res && namesOf(addedKeysOf.response(res)),
    socket && namesOf(addedKeysOf.socket(socket)),
  ];
  return parts.join();
}

/** Most requests get the same list of keys, so its text is worked out once. */
const namesOf = memoize((keys: readonly (string | symbol)[]) =>
  JSON.stringify(keys.map(propertyName).sort()),
);

/** Gives a view that reports each key that is read, if a proxy can stand in for the value. */
function viewOf(
  kind: string,
  value: unknown,
  reads: RequestReads,
): object | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  if (isWatchedView(value)) return value;
  // Private fields fail behind a proxy.
  if (isOpaque(value) || privateFieldsOf(value)?.length !== 0) return undefined;
  return watchKeys(value, key => reads.read(`${kind}:${key ?? '*'}`));
}
