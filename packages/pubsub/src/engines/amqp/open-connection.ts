import {driverError, loadDriver} from '@loopwire/core/internal';
import type {ChannelModel} from 'amqplib';
import {Socket} from 'node:net';
import {unescape} from 'node:querystring';
import {PubSubErrorCodes} from '../../errors';
import {batchWrites} from '../sockets';
import type {EngineHost} from '../types';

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
  // RabbitMQ 4.1 refuses the 4096 that amqplib 0.10 began with.
  if (!url.searchParams.has('frameMax')) {
    url.searchParams.set('frameMax', '131072');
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
  return model;
}
