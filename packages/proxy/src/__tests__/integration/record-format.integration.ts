import {expect} from '@loopback/testlab';
import {CacheService, FileStore} from '@loopwire/cache/service';
import {readFileSync} from 'node:fs';
import {join} from 'node:path';
import {givenFolder} from '../fixtures/folders';
import {
  cleanUp,
  givenClock,
  givenFetch,
  givenOrigin,
  givenProxy,
} from '../fixtures/http';

const FIXTURE = join(
  __dirname,
  '../../../src/__tests__/fixtures/proxy-records-v1.json',
);
const WRITTEN_AT = Date.UTC(2026, 0, 1);

/** A folder with the committed records, for an origin that is down. */
async function givenRecords(format = 1) {
  givenClock()((WRITTEN_AT - Date.now()) / 1000 + 5);
  const origin = await givenOrigin((_, response) => void response.destroy());
  const directory = givenFolder();
  const cache = new CacheService({
    store: new FileStore({directory}),
    timeout: 30,
  });
  const records: Record<string, object> = JSON.parse(
    readFileSync(FIXTURE, 'utf8'),
    (name, value) => (name === 'body' ? Buffer.from(value, 'base64') : value),
  );
  for (const [key, record] of Object.entries(records)) {
    const stored = format === 1 ? record : {...record, format};
    await cache.set(key.replace('{origin}', origin.url), stored);
  }
  await cache.close();
  return {origin, directory};
}

describe('proxy records of format 1', () => {
  afterEach(cleanUp);

  it('are hits for the proxy', async () => {
    const {origin, directory} = await givenRecords();
    const proxy = await givenProxy(origin, {cacheDir: directory});
    expect(
      await proxy.get('/devices?page=1', {'accept-language': 'fr'}),
    ).to.containDeep({
      body: 'GET /devices?page=1',
      outcome: 'hit',
      headers: {age: '5', etag: '"a"'},
    });
  });

  it('are hits for the cached fetch', async () => {
    const {origin, directory} = await givenRecords();
    const cached = givenFetch({store: new FileStore({directory})});
    const response = await cached(`${origin.url}/me`, {
      headers: {authorization: 'Bearer a'},
    });
    expect(await response.text()).to.equal('GET /me');
  });

  it('are replayed in fallback mode, sealed or not', async () => {
    const {origin, directory} = await givenRecords();
    const proxy = await givenProxy(origin, {
      mode: 'fallback',
      cacheDir: directory,
    });
    expect((await proxy.get('/status')).body).to.equal('GET /status');
    expect(
      (await proxy.send('/search', {method: 'POST', body: 'lamp'})).body,
    ).to.equal('POST /search');
  });

  it('are told from those of another format', async () => {
    const {origin, directory} = await givenRecords(2);
    const proxy = await givenProxy(origin, {
      mode: 'fallback',
      cacheDir: directory,
    });
    expect((await proxy.get('/status')).status).to.equal(502);
  });
});
