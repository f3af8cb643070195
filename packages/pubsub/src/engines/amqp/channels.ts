import {codeOf, driverError, loadDriver} from '@loopwire/core/internal';
import type {Channel, ChannelModel} from 'amqplib';
import {Socket} from 'node:net';
import {unescape} from 'node:querystring';
import {DONE} from '../../service/deferred';
import {ignore, pubSubError, PubSubErrorCodes} from '../../service/errors';
import {batchWrites} from '../sockets';
import type {EngineHost} from '../types';

export const ACCESS_REFUSED = 403;
export const NOT_FOUND = 404;
const RESOURCE_LOCKED = 405;
export const PRECONDITION_FAILED = 406;
const REFUSALS: unknown[] = [
  ACCESS_REFUSED,
  RESOURCE_LOCKED,
  PRECONDITION_FAILED,
];

/** The broker closes a channel, with a code, for what it will not do. */
export function explain(error: unknown): unknown {
  const full = (error as Error).message === 'No channels left to allocate';
  if (!full && !REFUSALS.includes(codeOf(error))) return error;
  return driverError(
    PubSubErrorCodes.REFUSED,
    'The AMQP broker refused',
    error,
  );
}

/** amqplib writes each frame by itself, and has no setting to do otherwise. */
function batchFrames(model: ChannelModel): void {
  const {stream} = model.connection as {stream?: unknown};
  if (!(stream instanceof Socket)) return;
  const write = stream.write.bind(stream);
  stream.write = (frame: Buffer): boolean => {
    batchWrites(stream, process.nextTick);
    return write(frame);
  };
}

export async function openConnection(
  address: string,
  connectOptions: object | undefined,
  host: EngineHost,
): Promise<ChannelModel> {
  const amqp = loadDriver<typeof import('amqplib')>('amqplib', require);
  const url = new URL(address);
  if (!url.searchParams.has('heartbeat')) {
    const seconds = Math.min(Math.ceil(host.heartbeat / 1000), 65_535);
    url.searchParams.set('heartbeat', String(seconds));
  }
  // amqplib would decode them as Latin-1.
  const credentials =
    url.username || url.password
      ? amqp.credentials.plain(unescape(url.username), unescape(url.password))
      : undefined;
  const options = {
    noDelay: true,
    credentials,
    ...connectOptions,
    signal: host.signal,
  };
  const model = await amqp.connect(url.href, options).catch(error => {
    const {message} = error as Error;
    if (/ACCESS.REFUSED/.test(message)) {
      const refusal = 'The AMQP broker refused the credentials';
      throw driverError(PubSubErrorCodes.AUTHENTICATION, refusal, error);
    }
    if (!message.startsWith('Expected ConnectionOpenOk')) throw error;
    throw new Error('the virtual host is missing, down or not allowed');
  });
  batchFrames(model);
  model.on('error', host.lost);
  model.on('close', error => host.lost(error ?? 'the connection closed'));
  model.on('blocked', reason => {
    const message = `The AMQP broker has stopped taking messages: ${reason}`;
    host.report(pubSubError('UNAVAILABLE', message));
  });
  return model;
}

/** A channel that is opened when needed, and again after the broker closes it. */
export class LazyChannel<C extends Channel = Channel> {
  /** Why the broker closed the last one. */
  error?: unknown;
  private channel?: C;
  private opening?: Promise<C>;
  private turn: Promise<unknown> = DONE;

  constructor(
    private readonly open: () => Promise<C>,
    private readonly onError: (error: unknown) => void = ignore,
  ) {}

  /** Keeps the order of calls. */
  use<T>(action: (channel: C) => T | Promise<T>): T | Promise<T> {
    if (this.channel) return action(this.channel);
    return (this.opening ??= this.reopen()).then(action);
  }

  /** Waits for earlier calls, so that a refusal takes no other with it. */
  alone<T>(action: (channel: C) => Promise<T>): Promise<T> {
    const result = this.turn.then(() => this.use(action));
    this.turn = result.catch(ignore);
    return result;
  }

  async close(): Promise<void> {
    await this.channel?.close();
  }

  private reopen(): Promise<C> {
    const forget = (): void => (this.channel = this.opening = undefined);
    const opening = this.open();
    opening.then(channel => {
      this.channel = channel;
      this.error = undefined;
      channel.on('close', forget).on('error', error => {
        this.error = error;
        this.onError(error);
      });
    }, forget);
    return opening;
  }
}
