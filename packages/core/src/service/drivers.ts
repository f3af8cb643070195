import {ErrorCodes, LoopwireError} from '../errors';
import {warnOfUnexpectedMember} from '../libraries';

/**
 * The client libraries that drivers load. Any version is accepted as a peer, so
 * that an unused client never blocks an install. `loadDriver` checks it at use.
 */
export const DRIVERS = {
  amqplib: {oldest: '0.10.0', install: 'amqplib@2'},
  bullmq: {oldest: '6.0.0', install: 'bullmq@6'},
  ioredis: {oldest: '5.0.0', install: 'ioredis@6'},
  mqtt: {oldest: '5.10.0', install: 'mqtt@5'},
  pg: {oldest: '8.11.0', install: 'pg@8'},
};

type Driver = keyof typeof DRIVERS;

/**
 * Loads an optional peer dependency. Pass the caller's own `require`, so that
 * the package is looked up from the one that declares it.
 */
export function loadDriver<T>(name: Driver, load: NodeJS.Require): T {
  try {
    load.resolve(name);
  } catch {
    throw new LoopwireError(
      ErrorCodes.MISSING_DRIVER,
      `The package "${name}" is needed for this server. Run: npm install ${name}`,
    );
  }
  const version = versionOf(name, load);
  const {oldest, install} = DRIVERS[name];
  if (version && version.localeCompare(oldest, 'en', {numeric: true}) < 0) {
    throw new LoopwireError(
      ErrorCodes.MISSING_DRIVER,
      `Found ${name} ${version}, but this server needs ${oldest} or later. Run: npm install ${install}`,
    );
  }
  return load(name) as T;
}

function versionOf(name: Driver, load: NodeJS.Require): string | undefined {
  try {
    return load(`${name}/package.json`).version;
  } catch {
    // Only recent versions hide their manifest.
    return undefined;
  }
}

interface ClientOrSocket {
  on(event: string, listener: (node: ClientOrSocket) => void): unknown;
  stream?: Partial<ClientOrSocket>;
  isCluster?: boolean;
}

/**
 * ioredis listens only for a socket's first error. A TLS socket can emit another,
 * as when its handshake is cut short, and that would end the process.
 */
export function absorbSocketErrors<T extends ClientOrSocket>(client: T): T {
  let socket: ClientOrSocket['stream'];
  const absorb = (): void => {
    if (client.stream === socket) return;
    socket = client.stream;
    socket?.on?.('error', () => {});
  };
  // The socket is made just after this event, or under Sentinel some time later.
  client.on('connecting', () => setImmediate(absorb));
  client.on('connect', () => {
    // A cluster has no socket of its own.
    if (client.isCluster === true || client.stream?.on) return absorb();
    warnOfUnexpectedMember({
      library: 'ioredis',
      member: 'Redis.stream',
      consequence: 'a second error of a TLS socket may end the process',
      instance: client,
    });
  });
  client.on('error', absorb);
  client.on('+node', absorbSocketErrors);
  return client;
}
