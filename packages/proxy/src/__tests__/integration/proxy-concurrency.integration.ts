import {expect} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import {OutgoingHttpHeaders} from 'node:http';
import {
  cacheControl,
  cleanUp,
  FRESH,
  givenOrigin,
  givenProxy,
  open,
  Origin,
  TestProxy,
} from '../fixtures/http';

// A leader counts three times: its response, its request and its trip.
function arrived(proxy: TestProxy, requests: number): Promise<unknown> {
  return waitFor(() => proxy.handler.stats().pending >= requests * 2 + 1);
}

async function together(
  origin: Origin,
  proxy: TestProxy,
  all: OutgoingHttpHeaders[],
) {
  const gate = origin.hold();
  const answers = Promise.all(all.map(headers => proxy.get('/', headers)));
  await arrived(proxy, all.length);
  gate.resolve();
  return answers;
}

describe('proxy: concurrent requests', () => {
  afterEach(cleanUp);

  it('makes one origin request for concurrent misses', async () => {
    const origin = await givenOrigin();
    const proxy = await givenProxy(origin);
    const answers = await together(origin, proxy, Array(20).fill({}));
    expect(answers.map(answer => answer.body)).to.eql(Array(20).fill('1'));
    expect(proxy.handler.stats()).to.containEql({misses: 1, collapsed: 19});
  });

  for (const value of ['private, max-age=60', 'no-store', 'no-cache']) {
    it(`does not share a response that is ${value}`, async () => {
      const origin = await givenOrigin(cacheControl(value, {etag: '"a"'}));
      const answers = await together(
        origin,
        await givenProxy(origin),
        Array(5).fill({}),
      );
      expect(
        answers
          .map(answer => answer.body)
          .sort()
          .join(''),
      ).to.equal('12345');
    });
  }

  it('makes one origin request for each variant', async () => {
    const origin = await givenOrigin(({headers}) => ({
      headers: {...FRESH, vary: 'x-a'},
      body: String(headers['x-a']),
    }));
    const all = [...'abcabcabc'].map(value => ({'x-a': value}));
    const answers = await together(origin, await givenProxy(origin), all);
    expect(answers.map(answer => answer.body).join('')).to.equal('abcabcabc');
    expect(origin.seen).to.have.length(3);
  });

  it('stops queueing for a URL whose responses are not shared', async () => {
    const origin = await givenOrigin(cacheControl('no-store'));
    const proxy = await givenProxy(origin);
    await proxy.get();
    const gate = origin.hold();
    const answers = Promise.all([proxy.get(), proxy.get()]);
    await waitFor(() => origin.seen.length === 3);
    gate.resolve();
    expect((await answers).map(answer => answer.body).sort()).to.eql([
      '2',
      '3',
    ]);
  });

  it('sends both of two POSTs with bodies of equal length', async () => {
    const origin = await givenOrigin(({body}) => ({headers: FRESH, body}));
    const proxy = await givenProxy(origin);
    const gate = origin.hold();
    const answers = Promise.all(
      ['aa', 'bb'].map(body => proxy.send('/', {method: 'POST', body})),
    );
    await waitFor(() => origin.seen.length === 2);
    gate.resolve();
    expect((await answers).map(answer => answer.body)).to.eql(['aa', 'bb']);
  });

  it('serves those who wait after the first client has left', async () => {
    const origin = await givenOrigin();
    const proxy = await givenProxy(origin);
    const gate = origin.hold();
    const leaving = new AbortController();
    const first = proxy.send('/', {signal: leaving.signal});
    await waitFor(() => origin.seen.length === 1);
    const second = proxy.get();
    await arrived(proxy, 2);
    leaving.abort();
    await expect(first).to.be.rejected();
    await waitFor(() => proxy.handler.stats().pending === 4);
    gate.resolve();
    expect((await second).body).to.equal('1');
  });

  it('lets no slow client hold up the others', async () => {
    const body = Buffer.alloc(24 << 20, 1);
    const origin = await givenOrigin(() => ({headers: FRESH, body}));
    const proxy = await givenProxy(origin, {maxEntryBytes: 25 << 20});
    const unread = await open(proxy.url, '/');
    expect((await proxy.get()).bytes.equals(body)).to.be.true();
    expect(origin.seen).to.have.length(1);
    unread.destroy();
  });

  for (const how of ['a write', 'clear()']) {
    it(`does not store a response that ${how} overtook`, async () => {
      const origin = await givenOrigin();
      const proxy = await givenProxy(origin);
      const gate = origin.hold();
      const old = proxy.get();
      await waitFor(() => origin.seen.length === 1);
      origin.hold().resolve();
      await (how === 'a write'
        ? proxy.send('/', {method: 'PUT'})
        : proxy.handler.clear('/'));
      const {body} = await proxy.get();
      gate.resolve();
      expect((await old).body).to.equal('1');
      expect(await proxy.get()).to.containEql({body, outcome: 'hit'});
    });
  }

  it('invalidates after a write whose client has left', async () => {
    const origin = await givenOrigin();
    const proxy = await givenProxy(origin);
    await proxy.get();
    const gate = origin.hold();
    const leaving = new AbortController();
    const write = proxy.send('/', {method: 'PUT', signal: leaving.signal});
    await waitFor(() => origin.seen.length === 2);
    leaving.abort();
    await expect(write).to.be.rejected();
    gate.resolve();
    await waitFor(() => proxy.handler.stats().pending === 0);
    expect((await proxy.get()).body).to.equal('3');
  });

  it('finishes requests under way when it closes, and starts again', async () => {
    const origin = await givenOrigin();
    const proxy = await givenProxy(origin, {drainTimeout: 30});
    const gate = origin.hold();
    const answer = proxy.get();
    await waitFor(() => origin.seen.length === 1);
    const closed = proxy.handler.close();
    expect((await proxy.get('/late')).status).to.equal(503);
    gate.resolve();
    await closed;
    expect((await answer).body).to.equal('1');
    await proxy.handler.start();
    expect(await proxy.bodies('/new', '/new')).to.eql(['2', '2']);
  });

  it('ends what outlasts drainTimeout', async () => {
    const origin = await givenOrigin(() => {});
    const proxy = await givenProxy(origin);
    const cutOff = expect(proxy.get()).to.be.rejected();
    await waitFor(() => origin.seen.length === 1);
    await proxy.handler.close();
    await cutOff;
  });
});
