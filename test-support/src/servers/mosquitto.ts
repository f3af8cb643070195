import {execFileSync} from 'node:child_process';
import {writeFileSync} from 'node:fs';
import {userInfo} from 'node:os';
import {join} from 'node:path';
import {binaryOf} from '../binaries';
import {answers, freePort, LOOPBACK} from '../ports';
import {temporaryFolder, TestServer} from '../server';

export interface MosquittoOptions {
  /** The one account that may connect. Without it anybody may. */
  account?: {username: string; password: string};
  /** More lines for mosquitto.conf. */
  settings?: string[];
}

export async function startMosquitto({
  account,
  settings = [],
}: MosquittoOptions = {}): Promise<TestServer> {
  const port = await freePort();
  const folder = temporaryFolder('mosquitto');
  const lines = [
    `listener ${port} ${LOOPBACK}`,
    `user ${userInfo().username}`,
    `allow_anonymous ${!account}`,
    'set_tcp_nodelay true',
    ...settings,
  ];
  if (account) {
    const file = join(folder, 'passwords');
    const {username, password} = account;
    execFileSync('mosquitto_passwd', ['-c', '-b', file, username, password]);
    lines.push(`password_file ${file}`);
  }
  const config = join(folder, 'mosquitto.conf');
  writeFileSync(config, `${lines.join('\n')}\n`);
  return new TestServer({
    url: `mqtt://${LOOPBACK}:${port}`,
    port,
    folder,
    command: binaryOf('mosquitto'),
    args: ['-c', config],
    options: {cwd: folder},
    ready: () => answers(port),
  }).start();
}
