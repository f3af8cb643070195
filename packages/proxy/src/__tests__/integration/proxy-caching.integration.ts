import {expect} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import {
  cacheControl,
  cleanUp,
  FRESH,
  givenClock,
  givenOrigin,
  givenProxy,
  Responder,
} from '../fixtures/http';

function validating(value: string): Responder {
  return ({headers, number}) => ({
    status: headers['if-none-match'] === '"a"' ? 304 : 200,
    headers: {'cache-control': value, etag: '"a"', 'x-number': number},
  });
}

describe('proxy: caching', () => {
  let pass: (seconds: number) => void;
  beforeEach(() => {
    pass = givenClock();
  });
  afterEach(cleanUp);

  it('serves a response while it is fresh, with its age', async () => {
    const proxy = await givenProxy(await givenOrigin());
    expect(await proxy.get()).to.containEql({body: '1', outcome: 'fwd=miss'});
    for (const age of ['20', '40']) {
      pass(20);
      expect(await proxy.get()).to.containDeep({
        body: '1',
        outcome: 'hit',
        headers: {age},
      });
    }
    const head = await proxy.send('/', {method: 'HEAD'});
    expect(head).to.containDeep({
      body: '',
      outcome: 'hit',
      headers: {'content-length': '1'},
    });
    pass(20);
    expect(await proxy.get()).to.containEql({body: '2', outcome: 'fwd=stale'});
    expect(proxy.handler.stats()).to.containEql({
      hits: 3,
      misses: 2,
      stored: 2,
    });
  });

  it('follows CDN-Cache-Control, and appends to Cache-Status', async () => {
    const origin = await givenOrigin(
      cacheControl('no-store', {
        'cdn-cache-control': 'max-age=9',
        'cache-status': 'inner; hit',
      }),
    );
    const proxy = await givenProxy(origin);
    await proxy.get();
    expect((await proxy.get()).headers).to.containEql({
      'cache-control': 'no-store',
      'cache-status': 'inner; hit, loopwire; hit',
    });
  });

  it('keeps a variant for each value of a field in Vary', async () => {
    const origin = await givenOrigin(
      cacheControl('max-age=60', {vary: 'Accept-Language'}),
    );
    const proxy = await givenProxy(origin);
    const bodies = [];
    for (const language of ['en', 'fr', '', 'EN', 'fr', '']) {
      bodies.push(
        (await proxy.get('/', language ? {'accept-language': language} : {}))
          .body,
      );
    }
    expect(bodies.join('')).to.equal('123123');
  });

  it('stores a variant under the headers that the origin got', async () => {
    const proxy = await givenProxy(
      await givenOrigin(cacheControl('max-age=60', {vary: 'x-a'})),
    );
    await proxy.get('/', {'x-a': '1', connection: 'close, x-a'});
    expect((await proxy.get('/', {'x-a': '1'})).body).to.equal('2');
  });

  it('revalidates, and takes the headers of the 304', async () => {
    const proxy = await givenProxy(await givenOrigin(validating('max-age=60')));
    await proxy.get();
    pass(61);
    const renewed = {
      status: 200,
      body: '1',
      headers: {'x-number': '2', age: '0'},
    };
    expect(await proxy.get()).to.containDeep({
      ...renewed,
      outcome: 'fwd=stale; fwd-status=304',
    });
    expect(await proxy.get()).to.containDeep({...renewed, outcome: 'hit'});
  });

  it('drops an entry that a 304 makes private', async () => {
    const origin = await givenOrigin(validating('max-age=60'));
    const proxy = await givenProxy(origin);
    await proxy.get();
    origin.respond = validating('private, max-age=60');
    expect((await proxy.get('/', {'cache-control': 'no-cache'})).body).to.equal(
      '1',
    );
    expect((await proxy.get()).body).to.equal('3');
  });

  it('answers conditions and ranges from an entry', async () => {
    const origin = await givenOrigin(() => ({
      headers: {...FRESH, etag: '"a"'},
      body: '0123456789',
    }));
    const proxy = await givenProxy(origin);
    await proxy.get();
    expect(await proxy.get('/', {'if-none-match': 'W/"a"'})).to.containDeep({
      status: 304,
      headers: {etag: '"a"'},
    });
    expect(
      await proxy.get('/', {range: 'bytes=2-4', 'if-range': '"a"'}),
    ).to.containDeep({
      status: 206,
      body: '234',
      headers: {'content-range': 'bytes 2-4/10'},
    });
    expect((await proxy.get('/', {range: 'bytes=-2'})).body).to.equal('89');
    expect((await proxy.get('/', {range: 'bytes=10-'})).status).to.equal(416);
    expect(
      (await proxy.get('/', {range: 'bytes=2-4', 'if-range': '"b"'})).status,
    ).to.equal(200);
    expect(origin.seen).to.have.length(1);
    expect((await proxy.get('/', {'if-match': '"b"'})).outcome).to.equal(
      'fwd=bypass',
    );
  });

  it('does not take a partial answer for the whole', async () => {
    const origin = await givenOrigin(({headers}) => ({
      status: headers.range ? 206 : 200,
      headers: FRESH,
    }));
    const proxy = await givenProxy(origin);
    expect((await proxy.get('/', {range: 'bytes=0-0'})).status).to.equal(206);
    await proxy.send('/', {method: 'HEAD'});
    expect(await proxy.get()).to.containEql({status: 200, body: '3'});
  });

  it('obeys request directives', async () => {
    const proxy = await givenProxy(await givenOrigin());
    const ask = (value: string) => proxy.get('/', {'cache-control': value});
    expect((await ask('only-if-cached')).status).to.equal(504);
    expect((await ask('no-store')).body).to.equal('1');
    expect((await proxy.get()).body).to.equal('2');
    expect((await ask('only-if-cached')).body).to.equal('2');
    expect(await ask('no-cache')).to.containEql({
      body: '3',
      outcome: 'fwd=request',
    });
    expect((await proxy.get('/', {pragma: 'no-cache'})).body).to.equal('4');
    pass(65);
    expect(await ask('max-stale=10')).to.containEql({
      body: '4',
      outcome: 'hit; ttl=-6',
    });
  });

  it('asks the origin about an expired must-revalidate entry, despite max-stale', async () => {
    const origin = await givenOrigin(
      cacheControl('max-age=1, must-revalidate, stale-if-error=60'),
    );
    const proxy = await givenProxy(origin);
    await proxy.get();
    pass(2);
    origin.respond = () => ({status: 503});
    const headers = {'cache-control': 'max-stale'};
    expect(await proxy.get('/', headers)).to.containEql({
      status: 503,
      body: '2',
    });
    await origin.stop();
    expect((await proxy.get('/', headers)).status).to.equal(504);
  });

  it('is fresh again after a background revalidation gets 304', async () => {
    const origin = await givenOrigin(
      validating('max-age=10, stale-while-revalidate=60'),
    );
    const proxy = await givenProxy(origin);
    await proxy.get();
    pass(20);
    const gate = origin.hold();
    expect(await proxy.bodies('/', '/', '/')).to.eql(['1', '1', '1']);
    gate.resolve();
    await waitFor(() => proxy.handler.stats().stored === 2);
    expect(await proxy.get()).to.containDeep({
      outcome: 'hit',
      headers: {age: '0'},
    });
    expect(origin.seen).to.have.length(2);
  });

  it('replaces an entry in the background', async () => {
    const origin = await givenOrigin(
      cacheControl('max-age=10, stale-while-revalidate=60'),
    );
    const proxy = await givenProxy(origin);
    await proxy.get();
    pass(20);
    expect((await proxy.get('/', {range: 'bytes=0-0'})).body).to.equal('1');
    await waitFor(() => proxy.handler.stats().stored === 2);
    expect(origin.seen[1].headers).to.not.have.property('range');
    expect(await proxy.get()).to.containEql({body: '2', outcome: 'hit'});
  });

  it('serves stale in place of an error, within stale-if-error', async () => {
    const origin = await givenOrigin(
      cacheControl('max-age=10, stale-if-error=60'),
    );
    const proxy = await givenProxy(origin);
    await proxy.get();
    origin.respond = () => ({status: 503});
    pass(20);
    expect(await proxy.get()).to.containEql({
      body: '1',
      outcome: 'fwd=stale; fwd-status=503; detail=stale-if-error',
    });
    pass(60);
    expect((await proxy.get()).status).to.equal(503);
    await origin.stop();
    expect((await proxy.get()).status).to.equal(502);
  });

  it('serves stale unasked only when the origin gives no answer', async () => {
    const origin = await givenOrigin();
    const proxy = await givenProxy(origin);
    await proxy.get();
    pass(61);
    origin.respond = () => ({status: 500});
    expect((await proxy.get()).status).to.equal(500);
    await origin.stop();
    expect(await proxy.get()).to.containEql({status: 200, body: '1'});
  });

  it('invalidates a URL, its variants and Location on an unsafe request', async () => {
    const origin = await givenOrigin(({method}) => ({
      status: method === 'PUT' ? 500 : 200,
      headers: {
        ...FRESH,
        vary: 'x-a',
        location: '/b',
        'content-location': 'http://other.invalid/c',
      },
    }));
    const proxy = await givenProxy(origin);
    await proxy.bodies('/a', '/b', '/c');
    await proxy.send('/a', {method: 'PUT'});
    expect(await proxy.bodies('/a', '/b')).to.eql(['1', '2']);
    await proxy.send('/a', {method: 'DELETE', headers: {'x-a': '1'}});
    expect(await proxy.bodies('/a', '/b', '/c')).to.eql(['6', '7', '3']);
  });

  it('shares neither an authorized response nor a cookie', async () => {
    const origin = await givenOrigin(
      cacheControl('max-age=60', {'set-cookie': ['a=1', 'b=2']}),
    );
    const proxy = await givenProxy(origin);
    await proxy.get('/', {authorization: 'Bearer a'});
    expect(await proxy.get()).to.containDeep({
      body: '2',
      headers: {'set-cookie': ['a=1', 'b=2']},
    });
    const hit = await proxy.get();
    expect(hit.body).to.equal('2');
    expect(hit.headers).to.not.have.property('set-cookie');
  });
});
