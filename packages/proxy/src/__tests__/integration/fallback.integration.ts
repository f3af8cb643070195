import {expect} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import {readFileSync, truncateSync} from 'node:fs';
import {CachingProxyOptions} from '../..';
import {filesIn, givenFolder, textIn} from '../fixtures/folders';
import {
  cacheControl,
  cleanUp,
  givenClock,
  givenOrigin,
  givenProxy,
  Responder,
} from '../fixtures/http';

async function givenFallback(
  respond?: Responder,
  options?: Partial<CachingProxyOptions>,
) {
  const cacheDir = givenFolder();
  const origin = await givenOrigin(respond);
  const start = () =>
    givenProxy(origin, {mode: 'fallback', cacheDir, ...options});
  return {cacheDir, origin, start, proxy: await start()};
}

describe('proxy: fallback mode', () => {
  afterEach(cleanUp);

  it('always asks, and after a restart serves the last record', async () => {
    const pass = givenClock();
    const {origin, proxy, start} = await givenFallback();
    expect(await proxy.bodies('/', '/')).to.eql(['1', '2']);
    await proxy.handler.close();
    await origin.stop();
    pass(400 * 24 * 3600);
    const restarted = await start();
    expect(await restarted.get()).to.containEql({
      body: '2',
      outcome: 'fwd=stale; detail=fallback',
    });
    expect((await restarted.send('/', {method: 'HEAD'})).status).to.equal(200);
    expect((await restarted.get('/other')).status).to.equal(502);
  });

  /* eslint-disable @typescript-eslint/naming-convention -- test titles */
  const failures: Record<string, Responder> = {
    'a 503': () => ({status: 503}),
    'a dropped connection': (_, response) => void response.destroy(),
    'half a body': (_, response) =>
      void response.write('ha', () => response.destroy()),
  };
  /* eslint-enable @typescript-eslint/naming-convention */
  for (const [name, respond] of Object.entries(failures)) {
    it(`serves the record in place of ${name}`, async () => {
      const {origin, proxy} = await givenFallback(cacheControl('no-store'));
      await proxy.get();
      origin.respond = respond;
      expect(await proxy.bodies('/', '/')).to.eql(['1', '1']);
    });
  }

  it('serves the record in place of silence', async () => {
    const {origin, proxy, cacheDir} = await givenFallback();
    await proxy.get();
    origin.respond = () => {};
    const hasty = await givenProxy(origin, {
      mode: 'fallback',
      cacheDir,
      timeout: '50ms',
    });
    expect((await hasty.get()).body).to.equal('1');
  });

  it('passes a refusal on, and keeps the record', async () => {
    const {origin, proxy} = await givenFallback();
    await proxy.get();
    origin.respond = () => ({status: 401});
    expect((await proxy.get()).status).to.equal(401);
    await origin.stop();
    expect((await proxy.get()).body).to.equal('1');
  });

  it('counts what isValidResponse refuses as a failure', async () => {
    const {proxy} = await givenFallback(undefined, {
      isValidResponse: ({body}) => String(body) === '1',
    });
    expect(await proxy.bodies('/', '/', '/other')).to.eql(['1', '1', '3']);
  });

  it('records for a browser that has its own copy', async () => {
    const {origin, proxy} = await givenFallback(({headers}) => ({
      status: headers['if-none-match'] ? 304 : 200,
    }));
    await proxy.get('/', {'if-none-match': '"a"'});
    await origin.stop();
    expect((await proxy.get()).body).to.equal('1');
  });

  it('keys a POST by its body, and replays no other write', async () => {
    const {origin, proxy} = await givenFallback();
    const write = (body: string, method = 'POST') =>
      proxy.send('/', {method, body});
    const form = (boundary: string) =>
      proxy.send('/', {
        method: 'POST',
        headers: {'content-type': `multipart/form-data; boundary=${boundary}`},
        body: `--${boundary}\r\n\r\na\r\n--${boundary}--`,
      });
    await write('aa');
    await write('bb');
    await form('one');
    await write('aa', 'PUT');
    await origin.stop();
    expect([
      (await write('bb')).body,
      (await write('aa')).body,
      (await form('two')).body,
    ]).to.eql([...'213']);
    for (const answer of [
      await write('cc'),
      await write('aa', 'PUT'),
      await proxy.get(),
    ]) {
      expect(answer.status).to.equal(502);
    }
  });

  it('streams what is too large to record', async () => {
    const {proxy} = await givenFallback(
      ({body}) => ({body: body || 'y'.repeat(200_000)}),
      {maxEntryBytes: 1000},
    );
    const body = 'x'.repeat(200_000);
    const headers = {'transfer-encoding': 'chunked'};
    expect(
      (await proxy.send('/', {method: 'POST', headers, body})).body,
    ).to.equal(body);
    expect((await proxy.get()).body).to.have.length(200_000);
    expect(proxy.handler.stats()).to.containEql({stored: 0, bufferedBytes: 0});
  });

  it('holds no credentials, and gives no caller another’s record', async () => {
    const {origin, proxy, cacheDir} = await givenFallback(seen => ({
      headers: {
        'set-cookie': 'id=SECRET1',
        'x-auth-token': 'SECRET2',
        vary: 'authorization, cookie',
      },
      body:
        seen.url === '/open'
          ? 'readable'
          : JSON.stringify({token: 'SECRET3', seen}),
    }));
    const user = {
      authorization: 'Bearer SECRET4',
      cookie: 'id=SECRET5',
      'x-api-key': 'SECRET6',
    };
    const login = {method: 'POST', body: '{"password":"SECRET7"}'};
    const ask = async () => [
      (await proxy.get('/me', user)).body,
      (await proxy.get('/me?k=SECRET8')).body,
      (await proxy.send('/login', login)).body,
    ];
    const live = await ask();
    await proxy.get('/open');
    expect(textIn(cacheDir))
      .to.match(/readable/)
      .and.not.match(/SECRET/);
    await origin.stop();
    expect(await ask()).to.eql(live);
    expect(
      (await proxy.get('/me', {...user, 'x-api-key': 'b'})).status,
    ).to.equal(502);
    expect((await proxy.get('/me')).status).to.equal(502);
  });

  it('takes a damaged record for none, and records again', async () => {
    const {origin, proxy, cacheDir, start} = await givenFallback(
      ({number}) => ({status: number % 2 ? 200 : 503}),
    );
    await proxy.get();
    await proxy.handler.close();
    for (const file of filesIn(cacheDir))
      truncateSync(file, readFileSync(file).length - 1);
    const restarted = await start();
    expect(await restarted.bodies('/', '/', '/')).to.eql(['2', '3', '3']);
    expect(origin.seen).to.have.length(4);
  });

  it('purges records by path', async () => {
    const {origin, proxy} = await givenFallback();
    await proxy.bodies('/a?b', '/c');
    await proxy.handler.clear('/a');
    await origin.stop();
    expect(await proxy.bodies('/a?b', '/c')).to.eql(['Bad Gateway\n', '2']);
  });

  it('replays a record with or without an ignored parameter', async () => {
    const {origin, proxy} = await givenFallback(undefined, {
      ignoreParams: ['_'],
    });
    await proxy.bodies('/a?_=1', '/b');
    await origin.stop();
    expect(await proxy.bodies('/a', '/a?_=2', '/b', '/b?_=2')).to.eql([
      ...'1122',
    ]);
  });

  it('replays a browser’s preflight and call, after its token has changed', async () => {
    const cors = {
      'access-control-allow-origin': 'http://app.invalid',
      'access-control-allow-credentials': 'true',
      vary: 'Origin, Authorization',
    };
    const {origin, proxy} = await givenFallback(() => ({headers: cors}), {
      ignoreHeaders: ['authorization'],
    });
    const page = {origin: 'http://app.invalid'};
    const preflight = {...page, 'access-control-request-method': 'GET'};
    const visit = async (authorization: string) => [
      await proxy.send('/', {method: 'OPTIONS', headers: preflight}),
      await proxy.get('/', {...page, authorization}),
    ];
    await visit('a');
    await origin.stop();
    expect(await visit('b')).to.match([
      {body: '1', headers: cors},
      {body: '2', headers: cors},
    ]);
  });

  it('records variants that are asked for together', async () => {
    const {origin, proxy} = await givenFallback(({headers}) => ({
      headers: {vary: 'x-a'},
      body: String(headers['x-a']),
    }));
    const ask = () =>
      Promise.all(
        [...'ab'].map(
          async value => (await proxy.get('/', {'x-a': value})).body,
        ),
      );
    await proxy.get();
    const gate = origin.hold();
    const live = ask();
    await waitFor(() => origin.seen.length === 3);
    gate.resolve();
    await live;
    await origin.stop();
    expect(await ask()).to.eql(['a', 'b']);
  });
});
