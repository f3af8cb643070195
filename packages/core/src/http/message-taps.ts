// Taps that tell what code reads from a request, and what it does to a response.
// They only observe, and each calls whatever was there before it.
import {IncomingMessage, ServerResponse} from 'node:http';
import {addedKeysOf, propertyName, propertyNamed} from './added-keys';
import {sharedAccessors, watchProperty} from './property-taps';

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
 * Reports reads of the client's address and certificate, and of what the application
 * has put on the socket. The socket keeps its accessors afterwards, idle, because
 * deleting them would slow all its requests.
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

/** Whether a key is one of the client's address and certificate. */
export function isPeerKey(key: string): boolean {
  return TLS_PEER_KEYS.includes(key);
}

/** The value of a key that `tapPeer` reports. A certificate gives its fingerprint. */
export function peerValueOf({socket}: IncomingMessage, key: string): unknown {
  if (!key.startsWith('getPeer')) return socket && propertyNamed(socket, key);
  const tls = socket as {getPeerCertificate?(): {fingerprint256?: string}};
  return tls?.getPeerCertificate?.()?.fingerprint256;
}

function tapSocket(socket: object, listener: PeerListener): void {
  const known = peerListeners.get(socket);
  const others = known?.filter(each => each !== listener && each.isListening);
  peerListeners.set(socket, [...(others ?? []), listener]);
  const watch = (key: string | symbol): boolean =>
    watchProperty(socket, key, value =>
      reportPeerRead(socket, propertyName(key), value),
    );
  for (const key of addedKeysOf.socket(socket)) {
    if (!watch(key)) listener.readPeer(propertyName(key));
  }
  if (known) return;
  for (const key of 'encrypted' in socket ? TLS_PEER_KEYS : PEER_KEYS) {
    if (Object.hasOwn(socket, key)) watch(key);
    else Object.defineProperty(socket, key, PEER_READS.get(key)!);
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
 * Reports the name of each header that is read from a response, or `*` for all.
 * Express's `append` reads a header only to extend it, so it runs inside `quietly`.
 */
export function tapHeaderReads(
  response: ServerResponse & {append?(...args: never[]): unknown},
  listener: (name: string) => void,
  quietly: (work: () => unknown) => unknown,
): void {
  if (tappedResponses.has(response)) return;
  tappedResponses.add(response);
  const {getHeader, hasHeader, getHeaders, getHeaderNames, append} = response;
  // At a mounted edge, Express may not have given the response its prototype yet.
  response.append = (...args) =>
    quietly(() =>
      (append ?? Object.getPrototypeOf(response).append).apply(response, args),
    );
  response.getHeader = name => (listener(name), getHeader.call(response, name));
  response.hasHeader = name => (listener(name), hasHeader.call(response, name));
  response.getHeaders = () => (listener('*'), getHeaders.call(response));
  response.getHeaderNames = () => (
    listener('*'),
    getHeaderNames.call(response)
  );
}

/** Adds the name of each header that is set to `names`. */
export function tapHeaderWrites(
  response: ServerResponse,
  names: string[],
): void {
  const {setHeader} = response;
  response.setHeader = (name, value) => {
    names.push(name);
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
