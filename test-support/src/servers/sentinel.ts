import {writeFileSync} from 'node:fs';
import {join} from 'node:path';
import {binaryOf} from '../binaries';
import {answers, freePort, LOOPBACK} from '../ports';
import {temporaryFolder, TestServer} from '../server';
import {waitFor} from '../wait';
import {startRedis} from './redis';

const NAME = 'main';

/** A Redis master with one replica, and the Sentinels that watch them. */
export interface SentinelSet {
  master: TestServer;
  replica: TestServer;
  sentinels: TestServer[];
  /** What ioredis needs to find the master. */
  options: {name: string; sentinels: Array<{host: string; port: number}>};
  /**
   * Has the last Sentinel promote the replica, as an operator would, and resolves
   * when it has switched. The old master takes writes for about 10 s more.
   */
  failover(): Promise<void>;
  stop(): Promise<void>;
}

/** `settings` are more lines for each Sentinel's configuration. */
export async function startSentinelSet({
  count = 1,
  settings = [] as string[],
} = {}): Promise<SentinelSet> {
  const master = await startRedis(['--repl-diskless-sync-delay', '0']);
  const replica = await startRedis(['--replicaof', LOOPBACK, `${master.port}`]);
  // A master streams its writes only once the replica has acknowledged the first copy.
  await until(master, 'SET replicated 1', /OK/);
  await until(master, 'INFO replication', /state=online/);
  await until(master, 'SET replicated 2', /OK/);
  await until(replica, 'GET replicated', /\n2/);
  const sentinels = await Promise.all(
    Array.from({length: count}, () => startSentinel(master, settings)),
  );
  for (const each of sentinels) {
    await until(
      each,
      `SENTINEL REPLICAS ${NAME}`,
      /master-link-status\s+\$2\s+ok/,
    );
    await until(
      each,
      `SENTINEL SENTINELS ${NAME}`,
      new RegExp(`^\\*${count - 1}\\s`),
    );
  }
  const leader = sentinels[count - 1];
  return {
    master,
    replica,
    sentinels,
    options: {
      name: NAME,
      sentinels: sentinels.map(({port}) => ({host: LOOPBACK, port})),
    },
    async failover() {
      await until(leader, `SENTINEL FAILOVER ${NAME}`, /^\+OK/);
      await waitFor(() => leader.output.includes('+switch-master'), 45_000);
    },
    async stop() {
      await Promise.all(
        [...sentinels, replica, master].map(each => each.stop()),
      );
    },
  };
}

async function startSentinel(
  master: TestServer,
  settings: string[],
): Promise<TestServer> {
  const port = await freePort();
  const folder = temporaryFolder('sentinel');
  const file = join(folder, 'sentinel.conf');
  const lines = [
    `port ${port}`,
    `bind ${LOOPBACK}`,
    `sentinel monitor ${NAME} ${LOOPBACK} ${master.port} 1`,
    ...settings,
  ];
  writeFileSync(file, `${lines.join('\n')}\n`);
  return new TestServer({
    url: `redis://${LOOPBACK}:${port}`,
    port,
    folder,
    command: binaryOf('redis'),
    args: [file, '--sentinel'],
    options: {cwd: folder},
    ready: () => answers(port, 'PING\r\n', /PONG/),
  }).start();
}

/** Repeats a command until its reply is as expected. */
async function until(
  {port}: TestServer,
  command: string,
  expected: RegExp,
): Promise<void> {
  await waitFor(() => answers(port, `${command}\r\n`, expected), 45_000);
}
