import {expect} from '@loopback/testlab';
import {
  deferred,
  givenCertificate,
  needs,
  waitFor,
} from '@loopwire/test-support';
import {randomBytes} from 'node:crypto';
import {once} from 'node:events';
import {ServerResponse} from 'node:http';
import {createServer} from 'node:https';
import {connect} from 'node:net';
import {buffer} from 'node:stream/consumers';
import {gzipSync} from 'node:zlib';
import {ProxyErrorCodes} from '../..';
import {
  cacheControl,
  cleanUp,
  FRESH,
  givenOrigin,
  givenProxy,
  listen,
  open,
} from '../fixtures/http';

const MIB = 1 << 20;

describe('proxy: transport', () => {
  afterEach(cleanUp);

  it('passes text, binary and compressed bodies unchanged', async () => {
    const bodies = [
      Buffer.from('\ufeffžluťoučký 猫'),
      randomBytes(300_000),
      gzipSync('abc'),
      Buffer.alloc(0),
    ];
    const origin = await givenOrigin(({url}) => ({
      headers: {...FRESH, ...(url === '/2' && {'content-encoding': 'gzip'})},
      body: bodies[Number(url.slice(1))],
    }));
    const proxy = await givenProxy(origin);
    for (const outcome of ['fwd=miss', 'hit']) {
      for (const [index, body] of bodies.entries()) {
        const answer = await proxy.get(`/${index}`);
        expect([answer.outcome, answer.bytes.equals(body)]).to.eql([
          outcome,
          true,
        ]);
      }
    }
    expect((await proxy.get('/2')).headers['content-encoding']).to.equal(
      'gzip',
    );
  });

  it('sends bytes on before the body has ended', async () => {
    const sending = deferred<ServerResponse>();
    const origin = await givenOrigin((_, response) => {
      response.writeHead(200, FRESH).write('a');
      sending.resolve(response);
    });
    const proxy = await givenProxy(origin);
    const response = await open(proxy.url, '/');
    expect(String(await once(response, 'data'))).to.equal('a');
    (await sending.promise).end('b');
    await once(response, 'end');
    expect(await proxy.get()).to.containEql({body: 'ab', outcome: 'hit'});
  });

  it('opens an event stream before its first event', async () => {
    const origin = await givenOrigin((_, response) => {
      response
        .writeHead(200, {'content-type': 'text/event-stream'})
        .flushHeaders();
    });
    for (const mode of ['cache', 'fallback'] as const) {
      const proxy = await givenProxy(origin, {mode});
      const response = await open(proxy.url, '/');
      expect(response.statusCode).to.equal(200);
      response.destroy();
    }
  });

  it('streams a body over the entry limit at a slow client’s pace', async () => {
    const total = 128;
    let [written, read, lead] = [0, 0, 0];
    const origin = await givenOrigin(async (_, response) => {
      response.writeHead(200, FRESH);
      for (; written < total; written++) {
        lead = Math.max(lead, written - read / MIB);
        if (!response.write(Buffer.alloc(MIB))) await once(response, 'drain');
      }
      response.end();
    });
    const proxy = await givenProxy(origin, {maxEntryBytes: MIB});
    const response = await open(proxy.url, '/');
    // Many turns of the event loop, in which a proxy without brakes runs on.
    for (let turn = 0; turn < 20_000; turn++) await new Promise(setImmediate);
    for await (const chunk of response) read += chunk.length;
    expect(read).to.equal(total * MIB);
    expect(lead).to.be.below(total / 2);
    expect(proxy.handler.stats()).to.containEql({stored: 0, bufferedBytes: 0});
  });

  it('stores nothing while its buffers are full', async () => {
    const origin = await givenOrigin(() => ({
      headers: FRESH,
      body: 'x'.repeat(200),
    }));
    const proxy = await givenProxy(origin, {maxBufferBytes: 100});
    expect((await proxy.get()).body).to.have.length(200);
    expect((await proxy.get()).outcome).to.equal('fwd=miss');
  });

  it('neither completes nor stores a body that broke off', async () => {
    const sending = deferred<ServerResponse>();
    const origin = await givenOrigin((_, response) => {
      response.writeHead(200, FRESH).write('half');
      sending.resolve(response);
    });
    const proxy = await givenProxy(origin);
    const response = await open(proxy.url, '/');
    (await sending.promise).destroy();
    await expect(buffer(response)).to.be.rejected();
    origin.respond = cacheControl('max-age=60');
    expect((await proxy.get()).body).to.equal('2');
    expect(proxy.failures).to.match([{code: ProxyErrorCodes.ORIGIN_FAILED}]);
  });

  for (const when of ['before', 'after']) {
    it(`lets go of the origin when a client leaves ${when} the headers`, async () => {
      const sending = deferred<ServerResponse>();
      const origin = await givenOrigin((_, response) => {
        if (when === 'after') response.writeHead(200, FRESH).write('a');
        sending.resolve(response);
      });
      const proxy = await givenProxy(origin);
      const leaving = new AbortController();
      const opened = open(proxy.url, '/', {signal: leaving.signal}).catch(
        () => {},
      );
      const closed = once(await sending.promise, 'close');
      if (when === 'after') await opened;
      leaving.abort();
      await closed;
      await waitFor(() => proxy.handler.stats().pending === 0);
      expect(proxy.failures).to.be.empty();
    });
  }

  it('forwards uploads, and never stores the answer to a GET with a body', async () => {
    const origin = await givenOrigin(({body}) => ({
      headers: FRESH,
      body: String(body.length),
    }));
    const proxy = await givenProxy(origin);
    const headers = {'transfer-encoding': 'chunked', expect: '100-continue'};
    for (const method of ['POST', 'GET']) {
      const answer = await proxy.send('/', {
        method,
        headers,
        body: 'x'.repeat(MIB),
      });
      expect(answer.body).to.equal(String(MIB));
    }
    expect((await proxy.get()).body).to.equal('0');
  });

  it('lets go of pipelined requests when their client leaves', async () => {
    let unfinished = 0;
    const origin = await givenOrigin((_, response) => {
      unfinished++;
      response.on('close', () => unfinished--).write('a');
    });
    const proxy = await givenProxy(origin);
    const {hostname, port} = new URL(proxy.url);
    const socket = connect(Number(port), hostname).resume();
    for (const path of 'abc')
      socket.write(`GET /${path} HTTP/1.1\r\nHost: a\r\n\r\n`);
    await waitFor(() => unfinished === 3);
    socket.destroy();
    await waitFor(() => unfinished + proxy.handler.stats().pending === 0);
  });

  it('keeps the bytes of header values in other scripts', async () => {
    const name = Buffer.from('attachment; filename="猫é.txt"').toString(
      'latin1',
    );
    const origin = await givenOrigin(({url, headers}, {socket}) => {
      const lines = [
        'HTTP/1.1 200 OK',
        url === '/sized' ? 'content-length: 1' : 'x-a: 1',
        'connection: close',
        'cache-control: max-age=60',
        `content-disposition: ${name}`,
        `x-name: ${headers['x-name']}`,
      ];
      socket!.end(`${lines.join('\r\n')}\r\n\r\na`, 'latin1');
    });
    const proxy = await givenProxy(origin);
    for (const path of ['/', '/', '/sized', '/sized']) {
      const {headers} = await proxy.get(path, {'x-name': name});
      expect(headers).to.containEql({
        'x-name': name,
        'content-disposition': name,
      });
    }
  });

  it('drops hop-by-hop headers both ways', async () => {
    const hop = {
      connection: 'close, X-Hop',
      'x-hop': '1',
      'proxy-authorization': 'a',
      te: 'trailers',
      'x-kept': '1',
    };
    const origin = await givenOrigin(cacheControl('max-age=60', hop));
    const proxy = await givenProxy(origin);
    const answers = [await proxy.get('/', hop), await proxy.get()];
    for (const {headers} of [...origin.seen, ...answers]) {
      expect(Object.keys(hop).filter(name => name in headers)).to.eql([
        'connection',
        'x-kept',
      ]);
    }
    expect(origin.seen[0].headers).to.containEql({
      via: '1.1 loopwire',
      'x-forwarded-for': '127.0.0.1',
    });
  });

  it('goes to the origin alone, and stays under its path', async () => {
    const other = await givenOrigin();
    const {host} = new URL(other.url);
    const origin = await givenOrigin(() => ({
      status: 302,
      headers: {location: other.url},
    }));
    const proxy = await givenProxy({url: `${origin.url}/api/`});
    const targets = {
      [`${other.url}/a?b`]: '/api/a?b',
      [`//${host}/a`]: `/api//${host}/a`,
      [`/\\${host}`]: `/api/\\${host}`,
      [`/@${host}`]: `/api/@${host}`,
      '/../a': '/api/a',
      '/b/%2E%2e/..\\c': '/api/c',
    };
    for (const [target, path] of Object.entries(targets)) {
      const answer = await proxy.get(target, {host, 'x-forwarded-host': host});
      const {url, headers} = origin.seen.at(-1)!;
      expect([answer.status, url, headers.host]).to.eql([
        302,
        path,
        new URL(origin.url).host,
      ]);
      expect(headers).to.not.have.property('x-forwarded-host');
    }
    expect((await proxy.send('*', {method: 'OPTIONS'})).status).to.equal(400);
    expect(other.seen).to.be.empty();
  });

  it('gives 502 for a dead origin', async () => {
    const origin = await givenOrigin();
    const proxy = await givenProxy(origin);
    await origin.stop();
    expect(await proxy.get()).to.containEql({
      status: 502,
      body: 'Bad Gateway\n',
    });
    expect(
      (await proxy.send('/', {method: 'POST', body: 'a'})).status,
    ).to.equal(502);
    expect(proxy.failures[0].message).to.match(/ECONNREFUSED/);
  });

  it('gives 504 for a slow origin, to all who wait', async () => {
    const proxy = await givenProxy(await givenOrigin(() => {}), {
      timeout: '100ms',
    });
    const answers = await Promise.all([
      proxy.get(),
      proxy.get(),
      proxy.send('/a', {method: 'POST', body: 'a'}),
    ]);
    expect(answers.map(answer => answer.status)).to.eql([504, 504, 504]);
  });

  describe('to an HTTPS origin', () => {
    needs('openssl');

    it('checks the origin’s certificate, whatever Host is sent', async () => {
      const {key, cert} = givenCertificate();
      const server = await listen(
        createServer({key, cert}, (request, response) =>
          response.end(request.headers.host),
        ),
      );
      const origin = {url: server.url.replace('http', 'https')};
      const trusting = await givenProxy(origin, {
        tls: {ca: cert},
        preserveHost: true,
      });
      expect((await trusting.get('/', {host: 'shop.invalid'})).body).to.equal(
        'shop.invalid',
      );
      expect((await (await givenProxy(origin)).get()).status).to.equal(502);
    });
  });
});
