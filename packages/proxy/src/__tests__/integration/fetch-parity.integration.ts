import {expect} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import {createHash, randomBytes} from 'node:crypto';
import {once} from 'node:events';
import {gzipSync} from 'node:zlib';
import express from 'express';
import * as undici from 'undici';
import {
  afterTest,
  cleanUp,
  FRESH,
  givenFetch,
  givenOrigin,
  listen,
  Reply,
} from '../fixtures/http';

const MIB = 1 << 20;
const LARGE = randomBytes(300_000);
const REPLIES: Record<string, Reply> = {
  '/text': {body: '\ufeff猫'},
  '/gzip': {headers: {'content-encoding': 'gzip'}, body: gzipSync('abc')},
  '/large': {body: LARGE},
  '/empty': {status: 204},
  '/odd': {status: 999, body: 'a'},
  '/private': {
    headers: {'cache-control': 'no-store', 'set-cookie': ['a=1', 'b=2']},
    body: 'a',
  },
  '/moved': {status: 301, headers: {location: 'text#a'}, body: 'a'},
  '/loop': {status: 302, headers: {location: '/loop'}},
  '/nowhere': {status: 302, headers: {location: 'data:,a'}},
};

async function describeCall(call: Promise<Response>): Promise<unknown> {
  try {
    const original = await call;
    return await Promise.all(
      [original.clone(), original].map(async response => {
        const {status, statusText, ok, url, redirected, type, headers} =
          response;
        const body = createHash('sha1')
          .update(Buffer.from(await response.arrayBuffer()))
          .digest('hex');
        const fields = [
          headers.getSetCookie(),
          headers.get('content-encoding'),
        ];
        return [
          response instanceof Response,
          status,
          statusText,
          ok,
          url,
          redirected,
          type,
          fields,
          body,
        ];
      }),
    );
  } catch (error) {
    return (error as Error).name;
  }
}

describe('cached fetch: as the global fetch', () => {
  afterEach(cleanUp);

  /* eslint-disable @typescript-eslint/naming-convention -- test titles */
  const calls: Record<string, (url: string) => Parameters<typeof fetch>> = {
    ...Object.fromEntries(
      Object.keys(REPLIES).map(path => [path, (url: string) => [url + path]]),
    ),
    'a URL with a fragment': url => [new URL(`${url}/text#a`)],
    'a Request': url => [new Request(`${url}/echo`, {headers: {'x-a': '1'}})],
    'a Request with a body': url => [
      new Request(`${url}/echo`, {method: 'PUT', body: 'a'}),
    ],
    'a Request as the options': url => [
      `${url}/echo`,
      new Request(url, {headers: {'x-a': '1'}}),
    ],
    'headers that can be read once': url => [
      `${url}/echo`,
      {method: 'POST', headers: new Map([['x-a', '1']]).entries() as never},
    ],
    'a redirected POST': url => [`${url}/moved`, {method: 'post', body: 'a'}],
    HEAD: url => [`${url}/text`, {method: 'head'}],
    'a manual redirect': url => [`${url}/moved`, {redirect: 'manual'}],
    'a refused redirect': url => [`${url}/moved`, {redirect: 'error'}],
    'a GET with a body': url => [`${url}/text`, {body: 'a'}],
    'a wrong integrity': url => [`${url}/text`, {integrity: 'sha256-AAAA'}],
    'a data URL': () => ['data:,a'],
    'no URL': () => ['/text'],
  };
  /* eslint-enable @typescript-eslint/naming-convention */
  for (const [name, argsFor] of Object.entries(calls)) {
    it(`gives the same for ${name}, twice`, async () => {
      const {url} = await givenOrigin(seen => {
        const reply = REPLIES[seen.url] ?? {
          body: `${seen.method} ${seen.headers['x-a']} ${seen.body}`,
        };
        return {...reply, headers: {...FRESH, ...reply.headers}};
      });
      const cached: typeof fetch = givenFetch({maxEntryBytes: 100_000});
      const expected = await describeCall(fetch(...argsFor(url)));
      expect(await describeCall(cached(...argsFor(url)))).to.eql(expected);
      expect(await describeCall(cached(...argsFor(url)))).to.eql(expected);
    });
  }

  it('stores each hop of a redirect, and drops credentials between origins', async () => {
    const target = await givenOrigin();
    const origin = await givenOrigin(() => ({
      status: 307,
      headers: {...FRESH, location: target.url},
    }));
    const cached = givenFetch();
    for (let round = 0; round < 2; round++) {
      expect(
        await (
          await cached(origin.url, {headers: {authorization: 'a'}})
        ).text(),
      ).to.equal('1');
    }
    expect(origin.seen).to.have.length(1);
    expect(target.seen[0].headers).to.not.have.property('authorization');
  });

  it('gives each caller bytes of its own', async () => {
    const {url} = await givenOrigin();
    const cached = givenFetch();
    for (let round = 0; round < 3; round++) {
      for await (const chunk of (await cached(url)).body!) {
        expect(Buffer.from(chunk).toString()).to.equal('1');
        chunk.fill(0);
      }
    }
  });

  for (const how of ['cancels', 'aborts', 'drops']) {
    it(`ends the download when the caller ${how} it`, async () => {
      let closed = false;
      const {url} = await givenOrigin((_, response) => {
        response
          .on('close', () => (closed = true))
          .writeHead(200, FRESH)
          .write('a');
      });
      const cached = givenFetch();
      const leaving = new AbortController();
      await cached(url, {signal: leaving.signal}).then(async response => {
        if (how === 'cancels') await response.body!.cancel();
        if (how !== 'aborts') return;
        leaving.abort();
        await expect(response.text()).to.be.rejectedWith({name: 'AbortError'});
      });
      await waitFor(() => {
        gc!();
        return closed;
      });
      expect(cached.stats().stored).to.equal(0);
    });
  }

  it('sends the headers that a cache mode or a referrer stands for', async () => {
    const {url, seen} = await givenOrigin(() => ({}));
    const cached = givenFetch();
    const inits: object[] = [
      {cache: 'no-store'},
      {cache: 'reload'},
      {cache: 'no-cache'},
      {cache: 'no-store', method: 'POST'},
      {headers: {'if-none-match': '"a"'}},
      {referrer: `${url}/page`},
      {referrer: `${url}/page`, referrerPolicy: 'origin'},
    ];
    for (const init of inits) {
      // This form is the reference: Node 24 drops a `Request`'s referrer.
      await (await fetch(url, init)).text();
      await (await cached(url, init)).text();
      await (await cached(new Request(url, init))).text();
      const [reference, ...sent] = seen.splice(0).map(({headers}) => headers);
      expect(sent).to.eql([reference, reference]);
    }
  });

  it('revalidates in a way that Express answers with 304', async () => {
    const {url} = await listen(
      express().use((_, response) => void response.json(1)),
    );
    const cached = givenFetch();
    await (await cached(url)).text();
    expect((await cached(url)).headers.get('cache-status')).to.endWith(
      'fwd-status=304',
    );
  });

  it('works over another cached fetch, and over that of undici', async () => {
    const {url} = await givenOrigin(() => ({body: 'a'}));
    for (const inner of [givenFetch(), undici.fetch as typeof fetch]) {
      const response = await givenFetch({fetch: inner})(url);
      const copy = response.clone();
      expect([await copy.text(), await response.text()]).to.eql(['a', 'a']);
      expect(copy.headers.get('cache-status')).to.endWith('fwd=miss');
    }
  });

  it('lets many calls wait on one signal without a warning', async () => {
    const warnings: string[] = [];
    const note = ({name}: Error) => warnings.push(name);
    process.on('warning', note);
    afterTest(() => process.off('warning', note));
    const {url} = await givenOrigin();
    const cached = givenFetch();
    const {signal} = new AbortController();
    await Promise.all(Array.from({length: 30}, () => cached(url, {signal})));
    expect(warnings).to.not.containEql('MaxListenersExceededWarning');
  });

  it('reads a body over the entry limit at the caller’s pace', async () => {
    const total = 128;
    let [written, read, lead] = [0, 0, 0];
    const {url} = await givenOrigin(async (_, response) => {
      response.writeHead(200, FRESH);
      for (; written < total; written++) {
        lead = Math.max(lead, written - read / MIB);
        if (!response.write(Buffer.alloc(MIB))) await once(response, 'drain');
      }
      response.end();
    });
    const {body} = await givenFetch({maxEntryBytes: MIB})(url);
    // Many turns of the event loop, in which a reader without brakes runs on.
    for (let turn = 0; turn < 20_000; turn++) await new Promise(setImmediate);
    for await (const chunk of body!) read += chunk.length;
    expect(read).to.equal(total * MIB);
    expect(lead).to.be.below(total / 2);
  });
});
