// Tells what an application has put on a request, a response or a socket from what
// Node and Express keep there. A key that is not listed here is the application's.
import {IncomingMessage, ServerResponse} from 'node:http';
import {Socket} from 'node:net';
import {Readable} from 'node:stream';

type Key = string | symbol;

const REQUEST = new IncomingMessage(undefined as never);
const OF_EMITTERS = ['_events', '_eventsCount', '__onFinished'];
const OF_REQUESTS = new Set<Key>([
  // Middleware may rewrite the first two, and may have its own use for `client`.
  ...Reflect.ownKeys(REQUEST).filter(
    key => key !== 'url' && key !== 'method' && key !== 'client',
  ),
  ...OF_EMITTERS,
  ...['res', 'next', 'fresh', 'parser', 'protocol', 'hostname', '_parsedUrl'],
]);
const OF_RESPONSES = new Set<Key>([
  ...Reflect.ownKeys(new ServerResponse(REQUEST)),
  ...OF_EMITTERS,
  ...['statusCode', 'statusMessage', 'locals', 'flush', '_maxRequestsPerSocket'],
]);
const OF_SOCKETS = new Set<Key>([
  ...Object.keys(new Socket()),
  ...OF_EMITTERS,
  ...['parser', 'timeout', '_paused', '_httpMessage', '_peername', '_sockname'],
  // These are of TLS.
  ...['encrypted', 'authorized', 'authorizationError', 'servername', 'ssl'],
  ...['alpnProtocol', 'secureConnecting', '_tlsOptions', '_SNICallback'],
  ...['_secureEstablished', '_securePending', '_newSessionPending'],
  ...['_controlReleased', '_requestCert', '_rejectUnauthorized'],
]);
/** Matches the symbols of JavaScript, Node, LoopBack, Loopwire and OpenTelemetry. */
const FRAMEWORK_SYMBOL =
  /^(?:(?:Symbol|nodejs|loopback|loopwire)\.|(?:kUniqueHeaders|OtListeners)$)/;

/**
 * Tracers and middleware wrap methods such as `on` and `end`. A wrapper changes how
 * a message is delivered, and gives its caller no data.
 */
function isWrapper(key: Key, target: object, type: object): boolean {
  return (
    key in type &&
    typeof Object.getOwnPropertyDescriptor(target, key)!.value === 'function'
  );
}

function isAdded(key: Key, stock: Set<Key>): boolean {
  if (stock.has(key)) return false;
  return typeof key === 'string' || !FRAMEWORK_SYMBOL.test(key.description!);
}

export const addedKeysOf = {
  request: (request: object): Key[] =>
    Reflect.ownKeys(request).filter(
      key =>
        isAdded(key, OF_REQUESTS) &&
        !isWrapper(key, request, Readable.prototype),
    ),

  response: (response: object): Key[] =>
    Reflect.ownKeys(response).filter(
      key =>
        isAdded(key, OF_RESPONSES) &&
        !isWrapper(key, response, Object.getPrototypeOf(response)),
    ),

  socket: (socket: object): string[] =>
    Object.keys(socket).filter(
      key => !OF_SOCKETS.has(key) && !isWrapper(key, socket, Socket.prototype),
    ),
};
