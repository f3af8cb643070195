import {get, RestApplication} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {once} from 'node:events';
import {Agent} from 'node:http';
import {connect, Socket} from 'node:net';
import {text} from 'node:stream/consumers';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {cache} from '../..';
import {useApps} from '../fixtures/app';
import {rawRequest} from '../fixtures/raw-request';

type TenantSocket = Socket & {tenant?: string};

describe('the edge and a property that only some sockets have', () => {
  const givenApp = useApps();
  let url: string;
  let agent: Agent;
  let chained: number;
  let onConnection: (socket: TenantSocket) => void;
  let beforeRead: (socket: TenantSocket) => unknown;

  class Routes {
    @cache(60, {edge: {reauthorizeAfter: 60}})
    @get('/plan')
    plan(): object {
      return {plan: 'free'};
    }
  }

  function setUp(app: RestApplication): void {
    app.middleware(async ({request}, next) => {
      chained++;
      const socket = request.socket as TenantSocket;
      await beforeRead(socket);
      const {tenant} = socket;
      const result = await next();
      return tenant ? {...(result as object), tenant} : result;
    });
  }

  async function tenantOf(through?: Agent): Promise<string | undefined> {
    const {body} = await rawRequest(`${url}/plan`, {agent: through ?? false});
    return JSON.parse(String(body)).tenant;
  }

  beforeEach(async () => {
    chained = 0;
    onConnection = beforeRead = () => {};
    agent = new Agent({keepAlive: true, maxSockets: 1});
    const given = await givenApp(Routes, {setUp});
    url = given.url;
    given.app.restServer.httpServer!.server.on('connection', socket => {
      onConnection(socket as TenantSocket);
    });
  });

  afterEach(() => agent.destroy());

  it('keeps apart the sockets with it and those without', async () => {
    for (const tenant of [undefined, 'a', 'b', undefined, 'a', 'b']) {
      onConnection = socket => tenant && (socket.tenant = tenant);
      expect(await tenantOf()).to.equal(tenant);
    }
    expect(chained).to.equal(3);
  });

  it('notices that another request has put it on the socket', async () => {
    await tenantOf();
    expect([await tenantOf(agent), chained]).to.eql([undefined, 1]);
    beforeRead = socket => (socket.tenant = 'a');
    await rawRequest(`${url}/sign-in`, {agent});
    expect(await tenantOf(agent)).to.equal('a');
  });

  it('notices that too after a hit that was pipelined behind it', async () => {
    await tenantOf();
    beforeRead = async socket => {
      await nextTurn();
      socket.tenant = 'a';
    };
    const {host, hostname, port} = new URL(url);
    const head = (path: string): string =>
      `GET ${path} HTTP/1.1\r\nhost: ${host}\r\n`;
    const client = connect(Number(port), hostname);
    client.write(`${head('/sign-in')}\r\n${head('/plan')}\r\n`);
    await once(client, 'readable');
    client.write(`${head('/plan')}connection: close\r\n\r\n`);
    expect(await text(client)).to.endWith('"tenant":"a"}');
  });

  it('keeps no response during which the socket gained it', async () => {
    beforeRead = socket => (socket.tenant = 'a');
    expect(await tenantOf()).to.equal('a');
    beforeRead = () => {};
    onConnection = socket => (socket.tenant = 'b');
    expect(await tenantOf()).to.equal('b');
    onConnection = () => {};
    expect(await tenantOf()).to.be.undefined();
  });
});
