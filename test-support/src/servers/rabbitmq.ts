import {writeFileSync} from 'node:fs';
import {join} from 'node:path';
import {binaryOf, findBinary} from '../binaries';
import {answers, freePort, LOOPBACK} from '../ports';
import {temporaryFolder, TestServer} from '../server';

const PROTOCOL_HEADER = Buffer.from('AMQP\x00\x00\x09\x01', 'latin1');

/** Takes seconds to start: share one among a file's tests. */
export async function startRabbitMQ(
  settings: string[] = [],
): Promise<TestServer> {
  const command = binaryOf('rabbitmq');
  const port = await freePort();
  const folder = temporaryFolder('rabbitmq');
  const epmd = await startPortMapper();
  const file = (name: string, text: string): string => {
    writeFileSync(join(folder, name), text);
    return join(folder, name);
  };
  const config = [`listeners.tcp.1 = ${LOOPBACK}:${port}`, ...settings];
  const env = Object.fromEntries([
    ['PATH', process.env.PATH],
    ['HOME', folder],
    ['ERL_EPMD_PORT', `${epmd.port}`],
    ['RABBITMQ_NODENAME', `test${port}@localhost`],
    ['RABBITMQ_DIST_PORT', `${await freePort()}`],
    ['RABBITMQ_MNESIA_BASE', join(folder, 'data')],
    ['RABBITMQ_LOG_BASE', join(folder, 'log')],
    ['RABBITMQ_CONF_ENV_FILE', file('env.conf', '')],
    ['RABBITMQ_ENABLED_PLUGINS_FILE', file('plugins', '[].')],
    ['RABBITMQ_CONFIG_FILE', file('rabbitmq.conf', `${config.join('\n')}\n`)],
    // Keeps the Erlang VM in the process group that is signalled.
    ['RABBITMQ_ALLOW_INPUT', 'true'],
    [
      'RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS',
      '-noinput -start_epmd false +sbwt none +sbwtdcpu none +sbwtdio none -kernel inet_dist_use_interface {127,0,0,1}',
    ],
  ]);
  return new TestServer({
    url: `amqp://guest:guest@${LOOPBACK}:${port}`,
    port,
    folder,
    command,
    args: [],
    options: {cwd: folder, env},
    companion: epmd,
    ready: () => answers(port, PROTOCOL_HEADER),
  }).start();
}

// Left to itself, Erlang starts one that outlives the broker.
async function startPortMapper(): Promise<TestServer> {
  const port = await freePort();
  return new TestServer({
    url: `tcp://${LOOPBACK}:${port}`,
    port,
    command: findBinary('epmd') ?? 'epmd',
    args: ['-port', `${port}`, '-address', LOOPBACK],
    ready: () => answers(port),
  }).start();
}
