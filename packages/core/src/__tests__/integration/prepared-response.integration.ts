import {expect, sinon} from '@loopback/testlab';
import {once} from 'node:events';
import {
  Agent,
  createServer,
  IncomingMessage,
  request,
  RequestOptions,
  Server,
} from 'node:http';
import {AddressInfo} from 'node:net';
import {text} from 'node:stream/consumers';
import {beforeResponse, PreparedResponse} from '../../http';

describe('a prepared response, when its text is used again', () => {
  const START = Date.UTC(2030, 0, 1);
  let clock: sinon.SinonFakeTimers;
  let server: Server;
  let agent: Agent;

  beforeEach(async () => {
    clock = sinon.useFakeTimers({now: START, toFake: ['Date']});
    const body = Buffer.from('ö€');
    const prepared = new PreparedResponse(
      200,
      {'content-length': '5'},
      body,
      START - 500,
    );
    agent = new Agent({keepAlive: true});
    server = createServer(({headers}, response) => {
      if (headers.own) response.setHeader('own', headers.own);
      prepared.send(response);
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
  });
  afterEach(async () => {
    clock.restore();
    agent.destroy();
    await once(server.close(), 'close');
  });

  async function ask(options: RequestOptions = {}) {
    const {port} = server.address() as AddressInfo;
    const sent = request({host: '127.0.0.1', port, agent, ...options}).end();
    const [response] = (await once(sent, 'response')) as [IncomingMessage];
    const {statusCode, headers} = response;
    return {statusCode, headers, body: await text(response)};
  }

  it('is the same, with a body for GET and none for HEAD', async () => {
    const first = await ask();
    expect(first).to.containDeep({statusCode: 200, body: 'ö€'});
    expect(await ask({method: 'HEAD'})).to.eql({...first, body: ''});
    expect([await ask(), await ask()]).to.eql([first, first]);
  });

  it('keeps Age and Date right', async () => {
    const seen = [];
    for (const step of [0, 499, 1, 499, 1, -1000]) {
      clock.setSystemTime(Date.now() + step);
      const {age, date} = (await ask()).headers;
      seen.push(`${age} ${date!.slice(-6, -4)}`);
    }
    expect(seen).to.eql(['0 00', '0 00', '1 00', '1 00', '1 01', '0 00']);
  });

  it("passes on nothing of one response's own", async () => {
    for (let round = 0; round < 2; round++) {
      expect((await ask({headers: {own: 'a'}})).headers.own).to.equal('a');
      expect((await ask({agent: false})).headers.connection).to.equal('close');
      const {own, connection} = (await ask()).headers;
      expect([own, connection]).to.eql([undefined, 'keep-alive']);
    }
  });

  it("runs a response's hooks", async () => {
    await ask();
    const hook = sinon.spy();
    server.prependListener('request', (_, response) =>
      beforeResponse(response, hook),
    );
    expect([(await ask()).body, hook.callCount]).to.eql(['ö€', 1]);
  });

  it('has Node write each head where a private member is missing', async () => {
    server.on('connection', socket => Reflect.deleteProperty(socket, 'server'));
    const warned = once(process, 'warning');
    await ask();
    server.keepAliveTimeout = 9000;
    expect((await ask()).headers['keep-alive']).to.equal('timeout=9');
    const [{message}] = await warned;
    expect(message).to.startWith(`In Node.js ${process.versions.node}, socket`);
  });
});
