// Taps that tell what code reads from a request, and what it does to a response.
// They only observe, and each calls whatever was there before it.
import {IncomingMessage, ServerResponse} from 'node:http';
import {sharedAccessors, watchProperty} from './property-taps';

type Key = string | symbol;

// Of the properties that Node and Express put on a request, these hold no data.
const PLUMBING = new Set<Key>([
  ...Reflect.ownKeys(new IncomingMessage(undefined as never)).filter(
    key => key !== 'url' && key !== 'method' && key !== 'client',
  ),
  ...['res', 'next', 'then', 'fresh', 'parser', '_parsedUrl'],
  ...['_eventsCount', '__onFinished'],
]);
const STOCK_RESPONSE_FIELDS = new Set([
  ...Object.keys(new ServerResponse(new IncomingMessage(undefined as never))),
  ...['statusCode', 'statusMessage', 'locals'],
]);

/** Whether a request's property belongs to the workings of Node or a framework. */
export function isPlumbing(key: Key): boolean {
  if (typeof key === 'string') return PLUMBING.has(key);
  const {description = ''} = key;
  return PLUMBING.has(key) || /^(?:Symbol|nodejs|loopback)\./.test(description);
}

/** The names of the data that middleware has put on a response, beside `locals`. */
export function responseFieldsOf(response: object): string[] {
  return Object.keys(response).filter(
    // Node adds more of its own later, with an underscore.
    name =>
      !STOCK_RESPONSE_FIELDS.has(name) &&
      !name.startsWith('_') &&
      typeof Object.getOwnPropertyDescriptor(response, name)!.value !==
        'function',
  );
}

// Missing properties. Only a prototype can see a read of one, such as `req.user`.

const missingListeners = new Map<object, (key: Key) => void>();
const everTapped = new WeakSet<object>();
/** One for each Express application, because one for each request is slow. */
const tappingPrototypes = new WeakMap<object, object>();

/** Reports each property that the request is asked for and lacks, until untapped. */
export function tapMissingProperties(
  request: object,
  listener: (key: Key) => void,
): void {
  missingListeners.set(request, listener);
  everTapped.add(request);
  const prototype: object = Object.getPrototypeOf(request);
  const tapping = tappingPrototypes.get(prototype) ?? tapPrototype(prototype);
  if (tapping !== prototype) Object.setPrototypeOf(request, tapping);
  useDictionaryMode(request);
}

export function untapMissingProperties(request: object): void {
  missingListeners.delete(request);
}

function tapPrototype(prototype: object): object {
  const tapping = new Proxy(Object.create(prototype), {
    get(_, key, receiver) {
      if (!(key in prototype)) reportMissing(receiver, key);
      return Reflect.get(prototype, key, receiver);
    },
    has: (_, key) => key in prototype || (reportToAll(key), false),
  });
  tappingPrototypes.set(prototype, tapping).set(tapping, tapping);
  return tapping;
}

function reportMissing(receiver: object, key: Key): void {
  const listener = missingListeners.get(receiver);
  if (listener) listener(key);
  // The receiver is a wrapper, such as a proxy, and may stand for any request.
  else if (!everTapped.has(receiver)) reportToAll(key);
}

/** The `in` operator does not say which request it asks, so each is told. */
function reportToAll(key: Key): void {
  for (const [request, listener] of missingListeners) {
    if (!Object.hasOwn(request, key)) listener(key);
  }
}

/**
 * After a change of prototype, V8 gives a request a hidden class of its own, and
 * another for each new property, so every access takes the slowest path. Objects in
 * dictionary mode share one class, and deleting a property switches to that mode.
 */
function useDictionaryMode(request: object): void {
  const own = Object.getOwnPropertyDescriptor(request, 'httpVersion');
  if (own && Reflect.deleteProperty(request, 'httpVersion')) {
    Object.defineProperty(request, 'httpVersion', own);
  }
}

// The peer: what a connection says about who is calling.

/** Hears what is read from one request's socket. */
export interface PeerListener {
  /** Once this is false, the socket's next request drops the listener. */
  readonly isListening: boolean;
  readPeer(key: string): void;
}

const PEER_KEYS = ['remoteAddress', 'remotePort'];
const TLS_PEER_KEYS = [
  ...PEER_KEYS,
  ...['authorized', 'servername'],
  ...['getPeerCertificate', 'getPeerX509Certificate'],
];

/** A connection outlives a request, and may carry several at once. */
const peerListeners = new WeakMap<object, PeerListener[]>();
let isCheckingProxy = false;

// For these, Express reads the address only to see if it is a trusted proxy's.
const PROXY_CHECKS = sharedAccessors(['protocol', 'hostname'], read => {
  isCheckingProxy = true;
  try {
    return read();
  } finally {
    isCheckingProxy = false;
  }
});
const PEER_READS = sharedAccessors(TLS_PEER_KEYS, (read, socket, key) =>
  reportPeerRead(socket, key, read()),
);

/**
 * Reports reads of the client's address and certificate. The socket keeps its
 * accessors afterwards, idle, because deleting them would slow all its requests.
 */
export function tapPeer(
  request: IncomingMessage,
  listener: PeerListener,
): void {
  if (request.socket) tapSocket(request.socket, listener);
  for (const [key, accessors] of PROXY_CHECKS) {
    if (!Object.hasOwn(request, key)) {
      Object.defineProperty(request, key, accessors);
    }
  }
}

/** The value of a key that `tapPeer` reports. A certificate gives its fingerprint. */
export function peerValueOf({socket}: IncomingMessage, key: string): unknown {
  if (!key.startsWith('getPeer')) return socket && Reflect.get(socket, key);
  const tls = socket as {getPeerCertificate?(): {fingerprint256?: string}};
  return tls?.getPeerCertificate?.()?.fingerprint256;
}

function tapSocket(socket: object, listener: PeerListener): void {
  const known = peerListeners.get(socket);
  const others = known?.filter(each => each !== listener && each.isListening);
  peerListeners.set(socket, [...(others ?? []), listener]);
  if (known) return;
  for (const key of 'encrypted' in socket ? TLS_PEER_KEYS : PEER_KEYS) {
    if (Object.hasOwn(socket, key)) {
      watchProperty(socket, key, value => reportPeerRead(socket, key, value));
    } else Object.defineProperty(socket, key, PEER_READS.get(key)!);
  }
}

function reportPeerRead(socket: object, key: string, value: unknown): unknown {
  if (isCheckingProxy) return value;
  for (const listener of peerListeners.get(socket) ?? [])
    listener.readPeer(key);
  return value;
}

// Response headers.

const tappedResponses = new WeakSet<object>();

/**
 * Reports the name of each header that is read from a response. Express's `append`
 * reads a header only to extend it, so it runs inside `quietly`.
 */
export function tapHeaderReads(
  response: ServerResponse & {append(...args: never[]): unknown},
  listener: (name: string) => void,
  quietly: (work: () => unknown) => unknown,
): void {
  if (tappedResponses.has(response)) return;
  tappedResponses.add(response);
  const {getHeader, append} = response;
  response.append = (...args) => quietly(() => append.apply(response, args));
  response.getHeader = name => {
    listener(name);
    return getHeader.call(response, name);
  };
}

/** Adds the lower-case name of each header that is set to `names`. */
export function tapHeaderWrites(
  response: ServerResponse,
  names: Set<string>,
): void {
  const {setHeader} = response;
  response.setHeader = (name, value) => {
    names.add(String(name).toLowerCase());
    return setHeader.call(response, name, value);
  };
}

/** Calls `listener` when the headers are about to be sent, or a stream is piped. */
export function tapSending(
  response: ServerResponse,
  listener: () => void,
): void {
  const {writeHead} = response;
  response.writeHead = (...args: unknown[]) => {
    listener();
    return Reflect.apply(writeHead, response, args);
  };
  response.once('pipe', listener);
}
