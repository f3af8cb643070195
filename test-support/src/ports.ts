import {randomInt} from 'node:crypto';
import {connect, createServer} from 'node:net';

export const LOOPBACK = '127.0.0.1';

// `npm test` runs two processes at once. One has the even ports, and one the odd.
const LANE = Number(process.env.TEST_LANE ?? 0);
const taken = new Set<number>();

/**
 * Picks below the range that the system gives to outgoing connections, so the
 * port is still free when a killed server comes back.
 */
export async function freePort(): Promise<number> {
  for (;;) {
    const port = randomInt(5000, 16_000) * 2 + LANE;
    if (taken.has(port)) continue;
    taken.add(port);
    const free = await new Promise<boolean>(resolve => {
      const server = createServer().once('error', () => resolve(false));
      server.listen(port, LOOPBACK, () => server.close(() => resolve(true)));
    });
    if (free) return port;
  }
}

/** Whether a server accepts a connection and answers `hello` as expected. */
export function answers(
  port: number,
  hello?: string | Buffer,
  expected = /[^]/,
): Promise<boolean> {
  return new Promise(resolve => {
    const socket = connect(port, LOOPBACK);
    const finish = (result: boolean): void => {
      socket.destroy();
      resolve(result);
    };
    socket.setTimeout(2000, () => finish(false));
    socket.on('error', () => finish(false)).on('close', () => finish(false));
    socket.on('data', data => finish(expected.test(data.toString('latin1'))));
    socket.on('connect', () => (hello ? socket.write(hello) : finish(true)));
  });
}
