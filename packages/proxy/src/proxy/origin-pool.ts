import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Deadline, untilAborted} from '@loopwire/core/async';
import {sendToPeer, writeInformational} from '@loopwire/core/http';
import {codeOf, driverError} from '@loopwire/core/internal';
import type {ServerResponse} from 'node:http';
import {isIP} from 'node:net';
import {Readable} from 'node:stream';
import {buildConnector, Dispatcher, Pool} from 'undici';
import {ProxyErrorCodes} from '../errors';
import {OriginResponse, printableReason, SendOptions} from '../messages';
import {endToEnd, HeaderFields} from '../policy/fields';
import {ProxyOptions} from './options';

const MAX_CONNECTIONS = 1024;
const SMALL_UPLOAD = 64 * 1024;

export function withoutBrackets(host: string): string {
  return host.replace(/^\[|\]$/g, '');
}

/** Holds the connections to the one origin server that a proxy talks to. */
export class OriginPool {
  private pool?: Pool;
  private readonly origin = this.options.origin.origin;
  private readonly hostname = withoutBrackets(this.options.origin.hostname);

  constructor(
    private readonly options: ProxyOptions,
    private readonly timeout: number,
  ) {}

  /**
   * Sends a request, and passes any 1xx responses on to `client`. It rejects with
   * `TIMEOUT`, `ORIGIN_FAILED` or the controller's reason.
   */
  async send(
    path: string,
    {method, headers, controller, background}: SendOptions,
    body: Buffer | Readable | undefined,
    client: ServerResponse,
  ): Promise<OriginResponse> {
    const {origin, options} = this;
    const {signal} = controller;
    const pool = (this.pool ??= this.createPool());
    const host =
      (options.preserveHost ? headers.host : undefined) ?? options.origin.host;
    // The limit is on silence: a moving upload restarts it, as does a 1xx.
    const deadline = new Deadline(this.timeout, () =>
      controller.abort(this.timeoutError()),
    );
    const onProgress = (): void => deadline.restart();
    const request: Dispatcher.RequestOptions & {servername: string} = {
      path,
      method,
      headers: {...headers, host},
      body,
      // Undici counts a buffer as sent at once. If the origin answers and
      // stops reading, the next request would wait behind it.
      reset: (Buffer.isBuffer(body) && body.length > SMALL_UPLOAD) || undefined,
      onInfo({statusCode, headers: fields}) {
        // No upgrade is asked for, and a client would take a 101 as final.
        if (background === true || statusCode === 101) return;
        onProgress();
        writeInformational(client, statusCode, endToEnd(fields));
      },
      signal,
      // An undocumented undici option. Without it, undici would merely reconnect
      // whenever `Host` changes, because `createPool` sets the name for TLS.
      servername: this.hostname,
    };
    const streamed = body instanceof Readable;
    if (streamed) body.on('progress', onProgress);
    try {
      const sent = sendToPeer({origin, method, headers, streamed}, () =>
        pool.request(request),
      );
      // Undici itself holds an abort back until it has a connection.
      const response = await untilAborted(sent, signal);
      return {
        status: response.statusCode,
        statusText: printableReason(response.statusText),
        headers: endToEnd(response.headers as HeaderFields),
        body: response.body.on('error', () => {}),
      };
    } catch (error) {
      signal.throwIfAborted();
      throw this.wrapError(error);
    } finally {
      deadline.cancel();
      if (streamed) body.off('progress', onProgress);
    }
  }

  /** Turns an error of the connection into a `TIMEOUT` or `ORIGIN_FAILED`. */
  wrapError(error: unknown): LoopwireError {
    if (error instanceof LoopwireError) return error;
    if (String(codeOf(error)).endsWith('TIMEOUT')) return this.timeoutError();
    const message = `The origin ${this.origin} failed`;
    return driverError(ProxyErrorCodes.ORIGIN_FAILED, message, error);
  }

  async close(): Promise<void> {
    const {pool} = this;
    this.pool = undefined;
    await pool?.destroy();
  }

  private timeoutError(): LoopwireError {
    const message = `The origin ${this.origin} was silent for ${this.timeout} ms`;
    return new LoopwireError(ErrorCodes.TIMEOUT, message);
  }

  private createPool(): Pool {
    const {origin, tls, maxConnections = MAX_CONNECTIONS} = this.options;
    const connect = buildConnector({...tls, timeout: this.timeout});
    // The certificate must be the origin's, whatever `Host` is sent.
    const servername = isIP(this.hostname) ? undefined : this.hostname;
    return new Pool(this.origin, {
      connections: maxConnections,
      headersTimeout: 0,
      bodyTimeout: this.timeout,
      connect: (target, done) =>
        connect({...target, host: origin.host, servername}, done),
    });
  }
}
