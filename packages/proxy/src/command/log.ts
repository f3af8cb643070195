import type {IncomingMessage, RequestListener, ServerResponse} from 'node:http';
import {isSecretName} from '../policy/credentials';

// Lines are dropped while this much waits for a reader that has stalled.
const MAX_UNWRITTEN_BYTES = 1024 * 1024;

/** Logs one line for each request, once its response is over. */
export function logged(handler: RequestListener): RequestListener {
  return (request, response) => {
    const start = performance.now();
    // Node lets `writeHead`'s headers be read back only if one was set before.
    response.setHeader('cache-status', 'loopwire');
    response.on('close', () => {
      if (process.stdout.writableLength > MAX_UNWRITTEN_BYTES) return;
      process.stdout.write(
        lineOf(request, response, performance.now() - start),
      );
    });
    handler(request, response);
  };
}

function lineOf(
  request: IncomingMessage,
  response: ServerResponse,
  millis: number,
): string {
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
