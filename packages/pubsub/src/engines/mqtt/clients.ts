import {repeat} from '@loopwire/core/async';
import {driverError, loadDriver} from '@loopwire/core/internal';
import debug from 'debug';
import type {IClientOptions, MqttClient} from 'mqtt';
import {randomBytes} from 'node:crypto';
import {Socket} from 'node:net';
import {ignore, PubSubErrorCodes} from '../../errors';
import {batchWrites} from '../sockets';
import type {EngineHost} from '../types';
import {Limits} from './limits';
import {joinWrites} from './private-members';

type ClientHost = Pick<EngineHost, 'heartbeat' | 'signal' | 'lost'>;

// CONNACK codes of MQTT 3.1.1 (3.2.2.3) and MQTT 5 (3.2.2.2).
const BAD_CREDENTIALS = [4, 5, 134, 135, 138, 140];
const BAD_VERSION = [1, 132];

function explain(error: unknown): unknown {
  const {code} = error as {code: number};
  if (BAD_CREDENTIALS.includes(code)) {
    const message = 'The MQTT broker refused the credentials';
    return driverError(PubSubErrorCodes.AUTHENTICATION, message, error);
  }
  if (!BAD_VERSION.includes(code)) return error;
  const message = 'For an MQTT 3.1.1 broker set "protocolVersion" to 4';
  return driverError(PubSubErrorCodes.REFUSED, message, error);
}

/**
 * Resolves once the client is connected, and from then on tells the host of a
 * loss. All that it adds to the client goes when the host's signal aborts.
 */
export async function watchClient(
  client: MqttClient,
  host: ClientHost,
): Promise<MqttClient> {
  const {signal} = host;
  await new Promise<void>((resolve, reject) => {
    let connected = client.connected;
    let problem: unknown;
    const onConnect = (): void => {
      connected = true;
      resolve();
    };
    const onError = (error: Error): void => {
      problem = error;
    };
    const onDisconnect = ({reasonCode}: {reasonCode?: number}): void => {
      problem = new Error(`the broker left with reason code ${reasonCode}`);
    };
    const onClose = (): void => {
      const error = explain(problem ?? new Error('the connection closed'));
      if (connected) host.lost(error);
      else reject(error);
    };
    client.on('connect', onConnect).on('error', onError);
    client.on('disconnect', onDisconnect).on('close', onClose);
    signal.addEventListener('abort', () => {
      client.off('connect', onConnect).off('error', onError);
      client.off('disconnect', onDisconnect).off('close', onClose);
    });
    if (connected) resolve();
  });
  // MQTT.js ignores the broker's keep-alive when its own is off.
  const {keepAlive} = new Limits(client);
  if (keepAlive && client.options.keepalive === 0) {
    repeat((keepAlive * 1000) / 2, () => client.sendPing(), {signal});
  }
  return client;
}

/** Gives 23 letters and digits, which every broker must accept. */
export function newClientId(): string {
  return `loopwire${randomBytes(8).toString('hex').slice(1)}`;
}

/** Early versions of MQTT.js 5 split a password that has a colon. */
function credentialsIn(url: string): IClientOptions {
  const {username, password} = new URL(url);
  if (!password) return {};
  return {
    auth: undefined,
    username: decodeURIComponent(username),
    password: decodeURIComponent(password),
  };
}

/** Opens a client of our own. Without a `url`, the options name the broker. */
export async function openClient(
  url: string | undefined,
  options: IClientOptions,
  host: ClientHost,
): Promise<MqttClient> {
  const mqtt = loadDriver<typeof import('mqtt')>('mqtt', require);
  const all: IClientOptions = {
    keepalive: Math.min(Math.ceil(host.heartbeat / 1000), 65_535),
    // MQTT.js's debug calls take a twentieth of the time even while they are off.
    log: debug.enabled('mqttjs:client') ? undefined : ignore,
    ...options,
    ...(url && credentialsIn(url)),
    reconnectPeriod: 0,
    resubscribe: false,
  };
  const client = url ? mqtt.connect(url, all) : mqtt.connect(all);
  client.on('error', ignore);
  if (client.stream instanceof Socket) joinWrites(client.stream.setNoDelay());
  client.on('packetsend', () => batchWrites(client.stream as Socket));
  host.signal.addEventListener('abort', () => {
    client.end(true);
    client.stream.destroy();
  });
  return watchClient(client, host);
}

/** Opens a group member's own connection, with none of the main one's session. */
export function openMemberClient(
  {options}: MqttClient,
  receiveMaximum: number,
  host: ClientHost,
): Promise<MqttClient> {
  return openClient(
    undefined,
    {
      ...options,
      clientId: newClientId(),
      clean: true,
      manualConnect: false,
      properties: {
        ...options.properties,
        sessionExpiryInterval: 0,
        receiveMaximum,
      },
      query: undefined,
      will: undefined,
      incomingStore: undefined,
      outgoingStore: undefined,
      messageIdProvider: undefined,
    },
    host,
  );
}
