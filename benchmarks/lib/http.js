const {execFile} = require('node:child_process');
const {promisify} = require('node:util');
const {
  answers,
  findBinary,
  freePort,
  LOOPBACK,
  TestServer,
} = require('@loopwire/test-support');

const SERVER_CORE = '0';
const LOAD_CORE = '1';

/** Runs a program that listens on `port`, on the servers' core. */
function startPinned(command, args, port, env = {}) {
  return new TestServer({
    url: `http://${LOOPBACK}:${port}`,
    port,
    command: 'taskset',
    args: ['-c', SERVER_CORE, command, ...args],
    options: {env: {...process.env, ...env}},
    ready: () => answers(port),
  }).start();
}

async function startServer(script, args = []) {
  const port = await freePort();
  return startPinned(process.execPath, [script, ...args], port, {
    PORT: `${port}`,
    HOST: LOOPBACK,
    NODE_ENV: 'production',
  });
}

/** Gives the requests a second. */
async function wrk(url, seconds, {headers = {}, connections = 50} = {}) {
  if (!findBinary('wrk')) throw new Error('Run "apt-get install wrk"');
  const {stdout} = await promisify(execFile)('taskset', [
    ...['-c', LOAD_CORE, 'wrk', '-t1', `-c${connections}`],
    ...['--timeout', '10s', `-d${Math.ceil(seconds)}s`],
    ...Object.entries(headers).flatMap(pair => ['-H', pair.join(': ')]),
    url,
  ]);
  const figure = Number(/Requests\/sec:\s*([\d.]+)/.exec(stdout)?.[1]);
  if (!figure || /Non-2xx|Socket errors/.test(stdout)) {
    throw new Error(`The load on ${url} met errors:\n${stdout}`);
  }
  return figure;
}

module.exports = {startPinned, startServer, wrk};
