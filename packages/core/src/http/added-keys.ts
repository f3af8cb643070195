// Tells what an application has put on a request, a response or a socket from what
// Node and Express keep there. A key that is not listed here is the application's.
import {IncomingMessage, ServerResponse} from 'node:http';
import {Socket} from 'node:net';
import {Readable} from 'node:stream';
import {areSame} from '../objects';

type Key = string | symbol;

const REQUEST = new IncomingMessage(undefined as never);
const OF_EMITTERS = ['_events', '_eventsCount', '__onFinished'];
const OF_REQUESTS = new Set<Key>([
  // Middleware may rewrite these two.
  ...Reflect.ownKeys(REQUEST).filter(key => key !== 'url' && key !== 'method'),
  ...OF_EMITTERS,
  ...['res', 'next', 'fresh', 'parser', 'protocol', 'hostname', '_parsedUrl'],
]);
const OF_RESPONSES = new Set<Key>([
  ...Reflect.ownKeys(new ServerResponse(REQUEST)),
  ...OF_EMITTERS,
  ...[
    'statusCode',
    'statusMessage',
    'locals',
    'append',
    'flush',
    '_maxRequestsPerSocket',
  ],
]);
const OF_SOCKETS = new Set<Key>([
  ...Reflect.ownKeys(new Socket()),
  ...OF_EMITTERS,
  ...['parser', 'timeout', '_paused', '_httpMessage', '_peername', '_sockname'],
  // Loopwire watches these.
  ...['remoteAddress', 'remotePort'],
  ...['getPeerCertificate', 'getPeerX509Certificate'],
  // These are of TLS.
  ...['encrypted', 'authorized', 'authorizationError', 'servername', 'ssl'],
  ...['alpnProtocol', 'secureConnecting', '_tlsOptions', '_SNICallback'],
  ...['_secureEstablished', '_securePending', '_newSessionPending'],
  ...['_controlReleased', '_requestCert', '_rejectUnauthorized'],
]);
/** Node does not export the symbols of a TLS socket, so these are their descriptions. */
const TLS_SYMBOLS = [
  'alpncallback',
  'res',
  'verified',
  'pendingSession',
  'error-emitted',
];
/** Matches the symbols of JavaScript, Node, LoopBack, Loopwire and OpenTelemetry. */
const FRAMEWORK_SYMBOL =
  /^(?:(?:Symbol|nodejs|loopback|loopwire)\.|(?:kUniqueHeaders|OtListeners)$)/;

/**
 * Gives a function that picks the application's keys. Tracers and middleware wrap
 * Node's methods, such as `on` and `end`. That changes how a message is delivered,
 * and gives the caller no data, so such a key is left out. A wrapper of Express's
 * `json` or `send` counts, as it may change what the method sends.
 */
function picker(stock: Set<Key>, type: object): (target: object) => Key[] {
  // Most objects have the keys of the last one, so its answer is kept.
  let lastKeys: Key[] = [];
  let methods: Key[] = [];
  let others: Key[] = [];
  return target => {
    const keys = Reflect.ownKeys(target);
    if (!areSame(keys, lastKeys)) {
      lastKeys = keys;
      const added = keys.filter(
        key => !stock.has(key) && !isFrameworkSymbol(key),
      );
      methods = added.filter(key => key in type);
      others = added.filter(key => !(key in type));
    }
    const data = methods.filter(key => !isMethod(target, key));
    return data.length > 0 ? [...others, ...data] : others;
  };
}

export function isFrameworkSymbol(key: Key): boolean {
  return typeof key === 'symbol' && FRAMEWORK_SYMBOL.test(key.description!);
}

function isMethod(target: object, key: Key): boolean {
  const {value} = Object.getOwnPropertyDescriptor(target, key)!;
  return typeof value === 'function';
}

const pickOfRequest = picker(OF_REQUESTS, Readable.prototype);

const pickOfSocket = picker(OF_SOCKETS, Socket.prototype);

type Picker = (target: object) => readonly Key[];

export const addedKeysOf: Record<'request' | 'response' | 'socket', Picker> = {
  request(request: {socket?: unknown}) {
    const keys = pickOfRequest(request);
    // Node's own `client` is the socket, and middleware may have another use for it.
    const client = Object.getOwnPropertyDescriptor(request, 'client');
    return !client || client.value === request.socket
      ? keys
      : [...keys, 'client'];
  },
  response: picker(OF_RESPONSES, ServerResponse.prototype),
  socket(socket) {
    const keys = pickOfSocket(socket);
    if (!('encrypted' in socket)) return keys;
    return keys.filter(
      key => typeof key === 'string' || !TLS_SYMBOLS.includes(key.description!),
    );
  },
};

/** Names a property. A symbol's name is its description in brackets. */
export function propertyName(key: Key): string {
  return typeof key === 'symbol' ? `[${key.description}]` : key;
}

/** Reads the property of that name. Symbols may share a name, so they give a list. */
export function propertyNamed(target: object, name: string): unknown {
  if (!name.startsWith('[')) return Reflect.get(target, name);
  const values = Object.getOwnPropertySymbols(target)
    .filter(symbol => propertyName(symbol) === name)
    .map(symbol => Reflect.get(target, symbol));
  return values.length > 0 ? values : undefined;
}
