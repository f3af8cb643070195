import {writeFileSync} from 'node:fs';
import {join} from 'node:path';
import {binaryOf} from '../binaries';
import {answers, freePort, LOOPBACK} from '../ports';
import {temporaryFolder, TestServer} from '../server';
import {unprivileged} from './postgres';

/** A pooler in transaction mode, in front of a server of `startPostgres`. */
export async function startPgBouncer(
  postgres: TestServer,
  /** More names for its one database. */
  aliases: string[] = [],
): Promise<TestServer> {
  const port = await freePort();
  const folder = temporaryFolder('pgbouncer');
  const settings = join(folder, 'pgbouncer.ini');
  const lines = [
    '[databases]',
    ...['postgres', ...aliases].map(
      name =>
        `${name} = host=${LOOPBACK} port=${postgres.port} dbname=postgres user=postgres`,
    ),
    '[pgbouncer]',
    `listen_addr = ${LOOPBACK}`,
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    'default_pool_size = 3',
    // Each transaction gets another connection, so that session state would show.
    'server_round_robin = 1',
  ];
  writeFileSync(settings, `${lines.join('\n')}\n`);
  return new TestServer({
    url: `postgres://postgres@${LOOPBACK}:${port}/postgres`,
    port,
    folder,
    command: binaryOf('pgbouncer'),
    args: [settings],
    options: {cwd: folder, ...unprivileged(folder)},
    ready: () => answers(port),
  }).start();
}
