import {
  Client,
  createRestAppClient,
  givenHttpServerConfig,
} from '@loopback/testlab';
import {get, IncomingMessage} from 'node:http';
import {createInterface} from 'node:readline';
import {DevicesApplication} from '../..';
import {Settings} from '../../settings';
import {verifyCache} from './verify-cache';

export const HIT = 'loopwire; hit';
export const MISS = 'loopwire; fwd=miss';

export interface Running {
  app: DevicesApplication;
  client: Client;
  url: string;
}

/** A verified hit runs the guards, so a test that the edge skips them turns that off. */
export async function givenApplication(
  settings: Settings = {},
  {verify = true} = {},
): Promise<Running> {
  const rest = {...givenHttpServerConfig(), gracePeriodForClose: 1000};
  const app = new DevicesApplication({rest, ...settings});
  await app.boot();
  if (verify) await verifyCache(app);
  await app.start();
  return {app, client: createRestAppClient(app), url: app.restServer.url!};
}

/** Gives a list that fills with the stream's events, until the app stops. */
export async function givenEventStream(url: string): Promise<object[]> {
  const response = await new Promise<IncomingMessage>((resolve, reject) =>
    get(url, {agent: false}, resolve).on('error', reject),
  );
  const events: object[] = [];
  createInterface(response).on('line', line => {
    if (line.startsWith('data:')) events.push(JSON.parse(line.slice(5)));
  });
  return events;
}
