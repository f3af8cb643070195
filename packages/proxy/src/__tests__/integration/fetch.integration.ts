import {expect} from '@loopback/testlab';
import {FileStore} from '@loopwire/cache/service';
import {waitFor} from '@loopwire/test-support';
import {CachedRequestInit, HttpCacheEvent} from '../..';
import {givenFolder, textIn} from '../fixtures/folders';
import {
  cacheControl,
  cleanUp,
  FRESH,
  givenClock,
  givenFetch,
  givenOrigin,
} from '../fixtures/http';

const textOf = async (response: Promise<Response>) => (await response).text();

describe('cached fetch: caching', () => {
  afterEach(cleanUp);

  it('follows the origin’s headers, and tells of hits and misses', async () => {
    const {url} = await givenOrigin(seen => ({
      headers: seen.url === '/' ? {'cache-control': 'private, max-age=60'} : {},
    }));
    const events: HttpCacheEvent[] = [];
    const cached = givenFetch()
      .on('hit', event => events.push(event))
      .once('miss', event => events.push(event));
    for (const status of ['loopwire; fwd=miss', 'loopwire; hit']) {
      const response = await cached(url);
      expect([
        await response.text(),
        response.headers.get('cache-status'),
      ]).to.eql(['1', status]);
      expect(events.at(-1)).to.eql({
        method: 'GET',
        url: `${url}/`,
        status: 200,
        cacheStatus: status,
      });
    }
    expect([
      await textOf(cached(`${url}/a`)),
      await textOf(cached(`${url}/a`)),
    ]).to.eql(['2', '3']);
  });

  it('takes ttl overall or for one call, and fresh', async () => {
    const pass = givenClock();
    const {url} = await givenOrigin(() => ({}));
    const cached = givenFetch({ttl: '1m'});
    await textOf(cached(url));
    pass(30);
    expect(await textOf(cached(url))).to.equal('1');
    expect(await textOf(cached(url, {ttl: 10}))).to.equal('2');
    expect(await textOf(cached(url, {fresh: true}))).to.equal('3');
    expect(await textOf(cached(url))).to.equal('3');
    const plain = givenFetch();
    await textOf(plain(url, {ttl: '5 mins'}));
    expect(await textOf(plain(url, {ttl: '5 mins'}))).to.equal('4');
    await expect(cached(url, {ttl: 'soon'})).to.be.rejectedWith(
      /"ttl" must be a duration/,
    );
  });

  it('never shares an entry between credentials, and stores none', async () => {
    const directory = givenFolder();
    const {url} = await givenOrigin(
      cacheControl('public, max-age=60', {'set-cookie': 'a=SECRET'}),
    );
    const cached = givenFetch({store: new FileStore({directory})});
    const callers: Record<string, string>[] = [
      {},
      {authorization: 'SECRET1'},
      {Authorization: 'SECRET2'},
      {cookie: 'SECRET'},
      {'x-who': 'SECRET'},
    ];
    const bodies = [];
    for (const headers of [...callers, ...callers]) {
      bodies.push(await textOf(cached(`${url}/?api_key=SECRET`, {headers})));
    }
    expect(bodies.join('')).to.equal('1234512345');
    expect(await textOf(cached(`${url}/?api_key=other`))).to.equal('6');
    expect(textIn(directory))
      .to.match(/max-age/)
      .and.not.match(/SECRET/);
  });

  it('keeps the same path at two origins apart', async () => {
    const cached = givenFetch();
    for (const body of 'ab') {
      const {url} = await givenOrigin(() => ({headers: FRESH, body}));
      expect(await textOf(cached(`${url}/same`))).to.equal(body);
    }
  });

  it('asks shouldCache, which may read the body', async () => {
    const {url} = await givenOrigin();
    const cached = givenFetch({
      shouldCache: async response => (await response.text()) !== '1',
    });
    expect([
      await textOf(cached(url)),
      await textOf(cached(url)),
      await textOf(cached(url)),
    ]).to.eql([...'122']);
  });

  it('makes one request for concurrent calls, read or not', async () => {
    const origin = await givenOrigin();
    const cached = givenFetch();
    const responses = await Promise.all(
      Array.from({length: 10}, () => cached(origin.url)),
    );
    expect(await Promise.all(responses.map(each => each.text()))).to.eql(
      Array(10).fill('1'),
    );
  });

  it('keeps the answer to a fresh call over an earlier one', async () => {
    const origin = await givenOrigin();
    const cached = givenFetch();
    const calls = [];
    for (const fresh of [false, true]) {
      calls.push({
        gate: origin.hold(),
        text: textOf(cached(origin.url, {fresh})),
      });
      await waitFor(() => origin.seen.length === calls.length);
    }
    for (const {gate, text} of calls) {
      gate.resolve();
      await text;
    }
    expect(await textOf(cached(origin.url))).to.equal('2');
  });

  it('stores the answer for a long URL', async () => {
    const {url} = await givenOrigin();
    const cached = givenFetch();
    const long = `${url}/?filter=${'a'.repeat(15_000)}`;
    expect([await textOf(cached(long)), await textOf(cached(long))]).to.eql([
      '1',
      '1',
    ]);
  });

  it('lets one call abort without the others', async () => {
    const origin = await givenOrigin();
    const cached = givenFetch();
    const gate = origin.hold();
    const leaving = new AbortController();
    const aborted = [1, 2].map(() =>
      expect(cached(origin.url, {signal: leaving.signal})).to.be.rejectedWith({
        name: 'AbortError',
      }),
    );
    await waitFor(() => origin.seen.length === 1);
    const staying = textOf(cached(origin.url));
    leaving.abort();
    await Promise.all(aborted);
    gate.resolve();
    expect(await staying).to.equal('2');
    await expect(
      cached(origin.url, {signal: leaving.signal}),
    ).to.be.rejectedWith({name: 'AbortError'});
  });

  it('invalidates every caller’s entry on a write, and on clear()', async () => {
    const {url} = await givenOrigin();
    const cached = givenFetch();
    await textOf(cached(url, {headers: {authorization: 'a'}}));
    await textOf(cached(url, {method: 'POST', body: 'x'}));
    expect(await textOf(cached(url, {headers: {authorization: 'a'}}))).to.equal(
      '3',
    );
    await cached.clear(`${url}/*`);
    expect(await textOf(cached(url, {headers: {authorization: 'a'}}))).to.equal(
      '4',
    );
  });

  it('revalidates, in the background too, and falls back only if allowed', async () => {
    const pass = givenClock();
    const origin = await givenOrigin(({headers}) => ({
      status: headers['if-none-match'] ? 304 : 200,
      headers: {
        'cache-control': 'max-age=10, stale-while-revalidate=10',
        etag: '"a"',
      },
    }));
    const cached = givenFetch();
    await textOf(cached(origin.url));
    for (const [seconds, stored] of [
      [30, 2],
      [15, 3],
    ]) {
      pass(seconds);
      expect(await textOf(cached(origin.url))).to.equal('1');
      await waitFor(() => cached.stats().stored === stored);
    }
    pass(30);
    await origin.stop();
    await expect(cached(origin.url)).to.be.rejectedWith(TypeError);
    const headers = {'cache-control': 'stale-if-error=60'};
    cached.on('failure', () => {});
    expect(await textOf(cached(origin.url, {headers}))).to.equal('1');
  });

  it('gives up a background refresh at the time limit', async () => {
    const pass = givenClock();
    const origin = await givenOrigin(
      cacheControl('max-age=10, stale-while-revalidate=60'),
    );
    const failures: unknown[] = [];
    const cached = givenFetch({timeout: '50ms'});
    cached.on('failure', error => failures.push(error));
    await textOf(cached(origin.url));
    origin.hold();
    pass(30);
    expect(await textOf(cached(origin.url))).to.equal('1');
    await waitFor(() => cached.stats().pending === 0);
    expect(failures).to.have.length(1);
    expect(failures[0]).to.have.property('name', 'TimeoutError');
  });

  it('obeys the standard cache modes', async () => {
    const pass = givenClock();
    const {url} = await givenOrigin();
    const cached = givenFetch();
    const ask = (cache: CachedRequestInit['cache']) =>
      textOf(cached(url, {cache}));
    expect([
      await ask('default'),
      await ask('no-store'),
      await ask('default'),
    ]).to.eql([...'121']);
    expect([await ask('reload'), await ask('no-cache')]).to.eql([...'34']);
    pass(99);
    expect([await ask('force-cache'), await ask('only-if-cached')]).to.eql([
      ...'44',
    ]);
  });

  it('invalidates the page that a write redirects to', async () => {
    const {url} = await givenOrigin(({method}) =>
      method === 'POST'
        ? {status: 303, headers: {location: '/page'}}
        : {headers: FRESH},
    );
    const cached = givenFetch();
    await textOf(cached(`${url}/page`));
    await textOf(cached(`${url}/edit`, {method: 'POST'}));
    expect(await textOf(cached(`${url}/page`))).to.equal('4');
  });

  it('clears a URL as it was given to the call', async () => {
    const {url} = await givenOrigin();
    const cached = givenFetch({ignoreParams: ['_']});
    for (const path of ['', '?a=1', '/a#b', "/{a}?q='b c'", '/a?b&_=1']) {
      const before = await textOf(cached(url + path));
      await cached.clear(url + path);
      expect(await textOf(cached(url + path))).to.not.equal(before);
    }
  });

  it('keeps callers with different referrers or dispatchers apart', async () => {
    const {url} = await givenOrigin();
    const cached = givenFetch({fetch: input => fetch(input)});
    const inits: object[] = [
      {},
      {referrer: url},
      {dispatcher: {}},
      {dispatcher: {}},
    ];
    const bodies = [];
    for (const init of [...inits, ...inits])
      bodies.push(await textOf(cached(url, init)));
    expect(bodies.join('')).to.equal('12341234');
  });

  it('takes lists as the environment gives them', async () => {
    const {url} = await givenOrigin();
    const cached = givenFetch({
      ignoreParams: 'a, b',
      ignoreHeaders: 'X-A,x-b,',
    } as object);
    await textOf(cached(url));
    expect(
      await textOf(cached(`${url}?a&b`, {headers: {'x-b': '1'}})),
    ).to.equal('1');
  });
});
