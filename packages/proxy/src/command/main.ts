import {ErrorCodes} from '@loopwire/core';
import {codeOf, messageOf} from '@loopwire/core/internal';
import {once} from 'node:events';
import {constants} from 'node:fs';
import {access, mkdir} from 'node:fs/promises';
import {createServer, RequestListener, Server, ServerResponse} from 'node:http';
import {AddressInfo, Server as NetServer} from 'node:net';
import {isSecretName} from '../policy/credentials';
import {createCachingProxy} from '../proxy/proxy';
import {Command, HELP, inFlagTerms, readFlags, refuseLoop} from './flags';

// Log lines are dropped while this much waits for a reader that has stalled.
const MAX_UNWRITTEN_BYTES = 1024 * 1024;

/** Runs the command until SIGTERM or SIGINT, and gives its exit code. */
export async function main(args: string[]): Promise<number> {
  try {
    const command = readFlags(args);
    if (command === 'help') console.log(HELP);
    else if (command === 'version')
      console.log(require('../../package.json').version);
    else await serve(command);
    return 0;
  } catch (error) {
    console.error(`loopwire-proxy: ${inFlagTerms(messageOf(error))}`);
    if (codeOf(error) !== ErrorCodes.INVALID_OPTION) return 1;
    console.error('Run loopwire-proxy --help for the options.');
    return 2;
  }
}

async function serve(command: Command): Promise<void> {
  const {options, cacheDir, port, host, quiet, clearEvery} = command;
  const proxy = createCachingProxy(options);
  refuseLoop(command);
  const server = createServer(quiet ? proxy : logged(proxy));
  // Keep serving even if the reader of the log has gone.
  process.stdout.on('error', () => {});
  try {
    if (clearEvery !== undefined)
      await proxy.clear(undefined, {every: clearEvery});
    if (cacheDir) await checkFolder(cacheDir);
    await proxy.start();
    await once(server.listen(port, host), 'listening');
    const stopped = stopSignal();
    console.log(`Listening on ${urlOf(server)}`);
    await stopped;
  } finally {
    // Only stop listening: `server.close()` cuts off a response that is being sent.
    NetServer.prototype.close.call(server);
    await proxy.close();
    server.closeAllConnections();
  }
}

// The store would carry on without the folder, and nothing would be recorded.
async function checkFolder(folder: string): Promise<void> {
  try {
    await mkdir(folder, {recursive: true, mode: 0o700});
    await access(folder, constants.W_OK);
  } catch (error) {
    throw new Error(`--cache-dir cannot be written to: ${messageOf(error)}`);
  }
}

function urlOf(server: Server): string {
  const {address, family, port} = server.address() as AddressInfo;
  return `http://${family === 'IPv6' ? `[${address}]` : address}:${port}`;
}

// A second signal finds no listener, and ends the process at once.
function stopSignal(): Promise<void> {
  return new Promise(resolve => {
    const stop = (): void => {
      process.off('SIGTERM', stop).off('SIGINT', stop);
      resolve();
    };
    process.on('SIGTERM', stop).on('SIGINT', stop);
  });
}

/** Logs one line for each request, once its response is over. */
function logged(handler: RequestListener): RequestListener {
  return (request, response) => {
    const start = performance.now();
    // Node lets `writeHead`'s headers be read back only if one was set before.
    response.setHeader('cache-status', 'loopwire');
    response.on('close', () => {
      if (process.stdout.writableLength > MAX_UNWRITTEN_BYTES) return;
      process.stdout.write(lineOf(response, performance.now() - start));
    });
    handler(request, response);
  };
}

function lineOf(response: ServerResponse, millis: number): string {
  const {req: request} = response;
  const url = (request.url ?? '')
    .replace(/^(\w+:\/\/)[^/]*@/, '$1')
    .replace(/([?&])([^=&?]*)=[^&]*/g, (pair, mark, name) =>
      isSecretName(name) ? `${mark}${name}=***` : pair,
    )
    .replace(/[^!-~]/g, encodeURI);
  const cacheStatus = String(response.getHeader('cache-status'));
  const parts = [
    new Date().toISOString(),
    request.method,
    url,
    response.headersSent ? response.statusCode : '-',
    `${millis.toFixed(1)}ms`,
    cacheStatus.split('loopwire').at(-1)?.replaceAll(';', '').trim(),
    !response.writableFinished && 'aborted',
  ];
  return `${parts.filter(Boolean).join(' ')}\n`;
}
