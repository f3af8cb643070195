import {once} from 'node:events';
import {connect, createServer, Socket} from 'node:net';
import {freePort, LOOPBACK} from './ports';

/** A TCP relay in front of a test's server, to break the link and not it. */
export interface Link {
  /** The server's URL, through the relay. */
  url: string;
  port: number;
  /** Drops the open connections. New ones work. */
  cut(): void;
  /** The open connections go silent for good, and stay open. New ones work. */
  silence(): void;
  /** While true, new connections are dropped at once. */
  refusing: boolean;
  /** Sees what a client sends. `false` drops that connection, and `'silence'` silences it. */
  inspect?: (chunk: Buffer) => boolean | 'silence' | void;
  stop(): Promise<void>;
}

export async function startLink(to: {
  url: string;
  port: number;
}): Promise<Link> {
  const sockets = new Set<Socket>();
  const silent = new WeakSet<Socket>();
  const relay = (from: Socket, onward: Socket, fromClient: boolean): void => {
    sockets.add(from.setNoDelay());
    from.on('error', () => from.destroy());
    from.on('data', chunk => {
      if (silent.has(from)) return;
      const verdict = fromClient ? link.inspect?.(chunk) : true;
      if (verdict === false) from.destroy();
      else if (verdict === 'silence') silent.add(from).add(onward);
      else onward.write(chunk);
    });
    from.on('close', () => {
      sockets.delete(from);
      if (!silent.has(from)) onward.destroySoon();
    });
  };
  const server = createServer(client => {
    if (link.refusing) {
      client.destroy();
      return;
    }
    const upstream = connect(to.port, LOOPBACK);
    relay(client, upstream, true);
    relay(upstream, client, false);
  });
  const port = await freePort();
  await once(server.listen(port, LOOPBACK), 'listening');
  const link: Link = {
    url: to.url.replace(`:${to.port}`, `:${port}`),
    port,
    refusing: false,
    cut: () => sockets.forEach(socket => socket.destroy()),
    silence: () => sockets.forEach(socket => silent.add(socket)),
    async stop() {
      link.cut();
      await new Promise(resolve => server.close(resolve));
    },
  };
  return link;
}
