import {expect} from '@loopback/testlab';
import {subscribe, unsubscribe} from 'node:diagnostics_channel';
import {once} from 'node:events';
import {createServer} from 'node:http';
import {AddressInfo, Socket} from 'node:net';
import {Client} from 'undici';
import {sendToPeer} from '../../http';

describe('a socket that has carried a request of ours', () => {
  it("is changed only until it carries somebody else's", async () => {
    const server = createServer((_, response) => response.end('ok'));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    const client = new Client(origin);
    const sockets = new Set<Socket>();
    const note = (message: unknown) =>
      void sockets.add((message as {socket: Socket}).socket);
    subscribe('undici:client:connected', note);
    const request = {origin, method: 'GET', path: '/', headers: {}} as const;
    const send = async () => (await client.request(request)).body.text();
    const changed = () =>
      ['push', '_write', '_writev', 'destroy'].filter(name =>
        [...sockets].some(socket => Object.hasOwn(socket, name)),
      );
    try {
      for (let round = 0; round < 2; round++) {
        expect(await sendToPeer(request, send)).to.equal('ok');
        expect(changed()).to.have.length(4);
        expect(await send()).to.equal('ok');
        expect(changed()).to.eql([]);
      }
      expect(sockets.size).to.equal(1);
    } finally {
      unsubscribe('undici:client:connected', note);
      await client.close();
      await once(server.close(), 'close');
    }
  });
});
