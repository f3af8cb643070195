import {LoopwireError} from '@loopwire/core';
import {sendToPeer} from '@loopwire/core/http';
import {driverError} from '@loopwire/core/internal';
import {uninstrumented} from '@loopwire/core/tracing';
import type {Socket} from 'node:net';
import type {Agent} from 'undici';
import {
  bytesOf,
  CONTENT_TYPES,
  DeliveryRecord,
  toDelivery,
} from '../deliveries/record';
import {DestinationGuard} from '../destinations/guard';
import {
  invalidTarget,
  originOf,
  parseWebhookUrl,
} from '../destinations/targets';
import {CallbackErrorCodes} from '../errors';
import {Settings} from '../service/options';
import {readCredentials} from './headers';
import {Cancellation, ReceiverResponse, sendRequest} from './http-request';
import {readSecret, sign, SigningKey} from './signature';

const NO_BODY = Buffer.alloc(0);
const MAX_ORIGINS = 1000;
// Receivers may ask for a longer keep-alive, but there may be very many of them.
const MAX_IDLE_MS = 30_000;

const WARNINGS = {
  UNSIGNED:
    'Webhooks are sent unsigned, so receivers cannot tell who sent them. Set the "secret" option.',
  NONSTANDARD_SECRET:
    'A webhook secret is not padded base64 with "+" and "/", so the Standard Webhooks libraries of your receivers may refuse it. Buffer.from(secret.slice(6), "base64").toString("base64") gives the same key in the form that they take after "whsec_".',
};

export function sendsBody(method: string): boolean {
  return method !== 'get' && method !== 'head';
}

export class WebhookSender {
  private agent?: Agent;
  // The agent cannot close a socket that is still connecting. An abort signal
  // could, but Node keeps each socket in memory for as long as its signal.
  private readonly sockets = new Set<Socket>();
  /** Origins whose text the guard has checked. Names are checked at each connect. */
  private readonly checkedOrigins = new Set<string>();
  private readonly warned = new Set<string>();

  constructor(
    private readonly settings: Settings,
    private readonly guard: DestinationGuard,
  ) {
    if (Array.isArray(settings.secret)) this.checkKeys(settings.secret);
  }

  async send(
    record: DeliveryRecord,
    cancellation: Cancellation,
  ): Promise<ReceiverResponse> {
    const origin = originOf(record.target);
    if (!this.checkedOrigins.has(origin)) this.checkOrigin(origin);
    const {secret = [], credentials} = this.settings;
    const ask = (source: Function): Promise<unknown> =>
      cancellation.race(source(toDelivery(record, 'pending')));
    const keys = Array.isArray(secret)
      ? secret
      : readSecret((await ask(secret)) ?? [], 'secret()');

    const type = sendsBody(record.method) ? record.type : 'none';
    const body = type === 'none' ? NO_BODY : bytesOf(record);
    const headers: Record<string, string | undefined> = {
      'user-agent': 'Loopwire',
      'content-type': CONTENT_TYPES[type],
      ...record.headers,
    };
    if (credentials) {
      Object.assign(headers, readCredentials(await ask(credentials)));
    }
    const timestamp = String(Math.floor(Date.now() / 1000));
    headers['webhook-id'] = record.id;
    headers['webhook-timestamp'] = timestamp;
    this.checkKeys(keys);
    if (keys.length === 0) this.warnOnce('UNSIGNED');
    const signatures = keys.map(key => sign(key, record.id, timestamp, body));
    headers['webhook-signature'] = signatures.join(' ') || undefined;
    const request = {
      origin,
      path: record.target.slice(origin.length) || '/',
      method: record.method.toUpperCase(),
      headers,
      body: body.length > 0 ? body : null,
    };
    if (cancellation.reason) throw cancellation.reason;
    const agent = (this.agent ??= this.createAgent());
    try {
      return await uninstrumented(() =>
        sendToPeer(request, () => sendRequest(agent, request, cancellation)),
      );
    } catch (error) {
      if (error instanceof LoopwireError) throw error;
      const code = CallbackErrorCodes.ATTEMPT_FAILED;
      throw driverError(code, 'The request failed', error);
    }
  }

  async close(): Promise<void> {
    const destroyed = this.agent?.destroy();
    this.agent = undefined;
    // Without an error, undici would keep waiting for the socket to connect.
    for (const socket of this.sockets) socket.destroy(new Error('Closed'));
    await destroyed;
  }

  private checkKeys(keys: SigningKey[]): void {
    if (keys.some(key => !key.standard)) this.warnOnce('NONSTANDARD_SECRET');
  }

  private warnOnce(name: keyof typeof WARNINGS): void {
    if (this.warned.has(name)) return;
    this.warned.add(name);
    process.emitWarning(WARNINGS[name], {code: CallbackErrorCodes[name]});
  }

  private checkOrigin(origin: string): void {
    const url = parseWebhookUrl(origin);
    if (url.origin !== origin)
      throw invalidTarget('The URL is not in its normal form');
    this.guard.checkLiteral(url.hostname);
    if (this.checkedOrigins.size >= MAX_ORIGINS) this.checkedOrigins.clear();
    this.checkedOrigins.add(origin);
  }

  private createAgent(): Agent {
    const {timeout, tls} = this.settings;
    // undici is slow to load, and an application with only topics never needs it.
    const undici = require('undici') as typeof import('undici');
    const connect = undici.buildConnector({
      ...tls,
      timeout,
      lookup: this.guard.lookup,
    });
    return new undici.Agent({
      connect: (options, callback) => {
        const socket = connect(options, callback) as unknown as Socket;
        this.sockets.add(socket);
        socket.once('close', () => this.sockets.delete(socket));
      },
      // The worker's deadline covers the whole attempt.
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveMaxTimeout: MAX_IDLE_MS,
    });
  }
}
