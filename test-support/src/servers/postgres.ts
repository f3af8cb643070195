import {execFile, execFileSync} from 'node:child_process';
import {chownSync, realpathSync} from 'node:fs';
import {dirname, join} from 'node:path';
import {promisify} from 'node:util';
import {binaryOf} from '../binaries';
import {freePort, LOOPBACK} from '../ports';
import {temporaryFolder, TestServer} from '../server';

const run = promisify(execFile);

/**
 * `args` are more settings, such as `['-c', 'fsync=off']`. With `copyOf`, it begins
 * from that server's data, as a standby does that is promoted now.
 */
export async function startPostgres(
  args: string[] = [],
  copyOf?: TestServer,
): Promise<TestServer> {
  const bin = dirname(realpathSync(binaryOf('postgres')));
  const port = await freePort();
  const folder = temporaryFolder('postgres');
  const options = {cwd: folder, ...unprivileged(folder)};
  const data = ['-D', join(folder, 'data')];
  const address = ['-h', LOOPBACK, '-p', `${port}`];
  const cluster = [
    '-U',
    'postgres',
    '-A',
    'trust',
    '-E',
    'UTF8',
    '--no-locale',
  ];
  const [program, ...source] = copyOf
    ? ['pg_basebackup', '-d', copyOf.url, '--checkpoint=fast']
    : ['initdb', ...cluster];
  await run(join(bin, program), [...data, ...source, '--no-sync'], options);
  return new TestServer({
    url: `postgres://postgres@${LOOPBACK}:${port}/postgres`,
    port,
    folder,
    command: join(bin, 'postgres'),
    args: [...data, ...address, '-k', folder, ...args],
    options,
    // Its workers leave the process group; on this signal it ends them.
    stopSignal: 'SIGQUIT',
    ready: () => run(join(bin, 'pg_isready'), address).then(() => true),
  }).start();
}

/** PostgreSQL and its pooler refuse to run as root. */
export function unprivileged(folder: string): {uid?: number; gid?: number} {
  if (process.getuid?.() !== 0) return {};
  const [uid, gid] = ['-u', '-g'].map(flag =>
    Number(execFileSync('id', [flag, 'nobody'])),
  );
  chownSync(folder, uid, gid);
  return {uid, gid};
}
