import {setMaxListeners} from 'node:events';
import type {Agent} from 'undici';
import {DestinationGuard} from '../destinations/guard';
import {
  invalidTarget,
  originOf,
  parseWebhookUrl,
} from '../destinations/targets';
import {CallbackErrorCodes} from '../errors';
import {bytesOf, CONTENT_TYPES} from '../service/body';
import {Cutoff} from '../service/cutoff';
import {Settings} from '../service/options';
import {DeliveryRecord, toDelivery} from '../service/record';
import {Answer, exchange} from './exchange';
import {readHeaders} from './headers';
import {readSecret, sign} from './signature';

const NO_BODY = Buffer.alloc(0);
// Receivers may ask for longer, and there may be very many of them.
const MAX_IDLE = 30_000;
const MAX_ORIGINS = 1000;

export function sendsBody(method: string): boolean {
  return method !== 'get' && method !== 'head';
}

/** Signs and sends one attempt of a webhook. */
export class WebhookSender {
  private connections?: {agent: Agent; abort: AbortController};
  /** Origins that the guard has passed as written. Names it checks at connect. */
  private readonly passed = new Set<string>();
  private warned = false;

  constructor(
    private readonly settings: Settings,
    private readonly guard: DestinationGuard,
  ) {}

  async send(record: DeliveryRecord, cutoff: Cutoff): Promise<Answer> {
    const origin = originOf(record.target);
    if (!this.passed.has(origin)) this.checkOrigin(origin);
    const {secret = [], credentials} = this.settings;
    const ask = (source: Function): Promise<unknown> =>
      cutoff.race(source(toDelivery(record, 'pending')));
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
      const more = (await ask(credentials)) ?? {};
      Object.assign(headers, readHeaders(more, 'credentials()'));
    }
    const timestamp = String(Math.floor(Date.now() / 1000));
    headers['webhook-id'] = record.id;
    headers['webhook-timestamp'] = timestamp;
    if (keys.length === 0) this.warnUnsigned();
    else {
      headers['webhook-signature'] = keys
        .map(key => sign(key, record.id, timestamp, body))
        .join(' ');
    }
    const request = {
      origin,
      path: record.target.slice(origin.length) || '/',
      method: record.method.toUpperCase(),
      headers,
      body: body.length > 0 ? body : null,
    };
    if (cutoff.reason) throw cutoff.reason;
    return exchange(this.agent(), request, cutoff);
  }

  async close(): Promise<void> {
    const {connections} = this;
    this.connections = undefined;
    const destroyed = connections?.agent.destroy();
    // The agent does not know a socket that is still connecting.
    connections?.abort.abort();
    await destroyed;
  }

  private checkOrigin(origin: string): void {
    const url = parseWebhookUrl(origin);
    if (url.origin !== origin)
      throw invalidTarget('The URL is not in its normal form');
    this.guard.checkLiteral(url.hostname);
    if (this.passed.size >= MAX_ORIGINS) this.passed.clear();
    this.passed.add(origin);
  }

  private agent(): Agent {
    if (this.connections) return this.connections.agent;
    // Slow to load, and an app with only topic callbacks never needs it.
    const undici = require('undici') as typeof import('undici');
    const {timeout, tls} = this.settings;
    const abort = new AbortController();
    setMaxListeners(0, abort.signal);
    const agent = new undici.Agent({
      connect: {
        ...tls,
        timeout,
        lookup: this.guard.lookup,
        signal: abort.signal,
      },
      // One limit covers the whole attempt.
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveMaxTimeout: MAX_IDLE,
    });
    this.connections = {agent, abort};
    return agent;
  }

  private warnUnsigned(): void {
    if (this.warned) return;
    this.warned = true;
    process.emitWarning(
      'Webhooks are sent unsigned, so receivers cannot tell who sent them. Set the "secret" option.',
      {code: CallbackErrorCodes.UNSIGNED},
    );
  }
}
