import {warnOfUnexpectedMember} from '../../libraries';

/** The options of each ioredis client that we make, whatever the user's has. */
export const OWN_REDIS_OPTIONS = {
  // Our own reconnecting must learn of every outage.
  retryStrategy: null,
  // The check sends INFO, and fails for good on a host that has renamed it away.
  enableReadyCheck: false,
} as const;

/** Whether Redis itself gave this error, so that the socket is still good. */
export function isRedisReply(error: unknown): boolean {
  return (error as Error).name === 'ReplyError';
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
