import {binaryOf} from '../binaries';
import {answers, freePort, LOOPBACK} from '../ports';
import {temporaryFolder, TestServer} from '../server';

/** `args` are more settings, such as `['--appendonly', 'yes']`. */
export async function startRedis(args: string[] = []): Promise<TestServer> {
  const port = await freePort();
  const folder = temporaryFolder('redis');
  return new TestServer({
    url: `redis://${LOOPBACK}:${port}`,
    port,
    folder,
    command: binaryOf('redis'),
    args: ['--port', `${port}`, '--bind', LOOPBACK, '--save', '', ...args],
    options: {cwd: folder},
    ready: () => answers(port, 'PING\r\n', /PONG|NOAUTH/),
  }).start();
}
