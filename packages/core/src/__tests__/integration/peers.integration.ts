import {expect} from '@loopback/testlab';
import {channel, subscribe, unsubscribe} from 'node:diagnostics_channel';
import {once} from 'node:events';
import {createServer} from 'node:http';
import {AddressInfo, Socket} from 'node:net';
import {PassThrough} from 'node:stream';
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

describe('a request or socket that lacks a private member', () => {
  const origin = 'http://127.0.0.1:1';

  /** Shows a request as undici would, and gives the socket's changed methods. */
  async function changedBy(members: object): Promise<string[]> {
    const socket = new PassThrough();
    const request = {origin, method: 'GET', headers: {}, ...members};
    await sendToPeer(request, async () =>
      channel('undici:client:sendHeaders').publish({request, socket}),
    );
    const names = ['push', '_write', '_writev', 'destroy'];
    const changed = names.filter(name => Object.hasOwn(socket, name));
    await once(socket.destroy(), 'close');
    return changed;
  }

  it('is given no `_writev`', async () => {
    const changed = await changedBy({completed: false, upgrade: null});
    expect(changed).to.eql(['push', '_write', 'destroy']);
  });

  it('is left alone, with a warning that names undici', async () => {
    const warned = once(process, 'warning');
    expect(await changedBy({completed: false})).to.eql([]);
    expect(await changedBy({upgrade: null})).to.eql([]);
    const [{message}] = await warned;
    expect(message).to.match(/^In undici \d+\.\d+\.\d+, request\.completed/);
  });
});
