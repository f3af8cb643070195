import {get} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {readFileSync} from 'node:fs';
import {join} from 'node:path';
import {cache, CacheErrorCodes} from '../..';
import {HIT, MISS, useApps} from '../fixtures/app';

describe('the stored form of a response', () => {
  const givenApp = useApps();
  const FIXTURE = '../../../src/__tests__/fixtures/response-v1.json';
  const {key, value} = JSON.parse(
    readFileSync(join(__dirname, FIXTURE), 'utf8'),
  );
  const stored = {...value, body: Buffer.from(value.body)};
  const PATH = '/devices?b=2&a=1';
  const HEADERS = {host: 'api.test', authorization: 'Bearer abc'};

  class Devices {
    @cache()
    @get('/devices')
    find(): string {
      return 'from the method';
    }
  }

  it('is read in version 1, under the same key', async () => {
    const {client, service} = await givenApp(Devices);
    await service.set(key, stored);
    const {headers} = await client
      .get(PATH)
      .set(HEADERS)
      .expect(203, [{name: 'Zoë'}]);
    expect(headers).to.containEql({
      'cache-status': HIT,
      'x-total': '1',
      etag: value.etag,
    });
  });

  it('is a miss and a failure in an unknown version, and is replaced', async () => {
    const {statusOf, service, failures} = await givenApp(Devices);
    await service.set(key, {...stored, v: 2});
    expect(await statusOf(PATH, HEADERS)).to.equal(MISS);
    expect(await statusOf(PATH, HEADERS)).to.equal(HIT);
    expect(failures).to.have.length(1);
    expect(failures[0]).to.containEql({code: CacheErrorCodes.CORRUPT_ENTRY});
  });
});
