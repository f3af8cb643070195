/* eslint-disable @typescript-eslint/naming-convention -- keys are test titles */
import {Entity, hasMany, model, property} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import {readFileSync} from 'node:fs';
import {join} from 'node:path';
import {Readable} from 'node:stream';
import {CacheErrorCodes, MapStore} from '../../service';
import {decodeRecord, encodeRecord} from '../../service/shared-tier/record';
import {useServices} from '../fixtures/services';

@model({settings: {hiddenProperties: ['password']}})
class Account extends Entity {
  @property() name: string;
  @property() password: string;
  @property({type: 'date'}) since: Date;
}

@model()
class Team extends Entity {
  @property({type: 'date'}) day: string;
  @property.array(Date) meetings: Date[];
  @property({type: 'buffer'}) logo: Buffer;
  @hasMany(() => Account) accounts: Account[];
}

const FIXTURE = join(
  __dirname,
  '../../../src/__tests__/fixtures/cache-entry-v1.json',
);

describe('cached values', () => {
  const givenCache = useServices();

  /** The value as the loader's caller, memory and a store each give it. */
  async function readings(value: unknown, options = {}): Promise<unknown[]> {
    const results = [];
    for (const cache of [givenCache(), givenCache({store: new MapStore()})]) {
      results.push(await cache.resolve('key', () => value, options));
      await cache.close();
      await cache.start();
      results.push(await cache.resolve('key', () => 'lost', options));
    }
    return results;
  }

  it('read the same from the loader, memory and a store', () => {
    const values = fc.anything({
      key: fc.oneof(fc.constantFrom('$', '__proto__'), fc.string16bits()),
      maxDepth: 3,
      withBigInt: true,
      withDate: true,
      withMap: true,
      withSet: true,
      withTypedArray: true,
      withUnicodeString: true,
    });
    const sameEverywhere = fc.asyncProperty(values, async value => {
      for (const read of await readings([value]))
        assert.deepEqual(read, [value]);
    });
    return fc.assert(sameEverywhere, {seed: 7, numRuns: 150});
  });

  it('are what toJSON() gives, and a model revives them', async () => {
    const data = {name: 'a', since: new Date(0)};
    const account = Object.assign(new Account(), data, {password: 'secret'});
    for (const read of await readings(account)) {
      assert.deepEqual(read, {name: 'a', since: data.since.toJSON()});
    }
    for (const read of await readings([account, null], {model: Account})) {
      assert.deepEqual(read, [Object.assign(new Account(), data), null]);
    }
  });

  it('are revived with their bytes, lists of dates and relations', async () => {
    const team = Object.assign(new Team(), {
      day: '2024-05-01',
      meetings: [new Date(1)],
      logo: Buffer.from([255]),
      accounts: [Object.assign(new Account(), {since: new Date(2)})],
    });
    for (const read of await readings(team, {model: Team})) {
      assert.deepEqual(read, team);
    }
  });

  it('are out of reach of the loader and of callers', async () => {
    const cache = givenCache();
    const given = (): {
      list: number[];
      bytes: Buffer;
      map: Map<number, Date>;
    } => ({
      list: [1],
      bytes: Buffer.from('a'),
      map: new Map([[1, new Date(1)]]),
    });
    const source = given();
    const first = await cache.resolve('key', () => source);
    for (const value of [source, first, await cache.resolve('key', given)]) {
      value.list.push(2);
      value.bytes.fill(0);
      value.map.get(1)!.setTime(2);
    }
    assert.deepEqual(await cache.get('key'), given());
  });

  it('are shared with copy: false', async () => {
    const cache = givenCache({copy: false});
    const first = await cache.resolve('key', () => ({}));
    expect(await cache.get('key')).to.equal(first);
    expect(await cache.get('key', {copy: true})).to.not.equal(first);
  });

  it('are served and not stored when they cannot be kept', async () => {
    const cache = givenCache();
    const loop: Record<string, unknown> = {};
    loop.self = loop;
    const code = CacheErrorCodes.UNSTORABLE_VALUE;
    for (const value of [loop, Readable.from([]), new Error('x'), () => 1]) {
      expect(await cache.resolve('key', () => value)).to.equal(value);
      expect(cache.failures.pop()?.code).to.equal(code);
      await expect(cache.set('key', value)).to.be.rejectedWith({code});
    }
    expect(cache.entries()).to.be.empty();
  });

  describe('in format 1', () => {
    const KEY = 'loopwire:cache:e:device%0020one';
    const records = (): Map<string, Buffer> =>
      new Map(
        Object.entries<string>(JSON.parse(readFileSync(FIXTURE, 'utf8'))).map(
          ([key, text]) => [key, Buffer.from(text, 'base64')],
        ),
      );

    async function givenStored(edit?: (entry: Buffer) => Buffer) {
      const store = new MapStore();
      for (const [key, bytes] of records()) {
        await store.set(key, key === KEY && edit ? edit(bytes) : bytes);
      }
      return givenCache({store, namespace: 'loopwire'});
    }

    it('are read back, and invalidated by their tag', async () => {
      const cache = await givenStored();
      assert.deepEqual(await cache.get('device one'), {
        name: 'Thermomètre',
        seen: new Date(1e12),
        firmware: Buffer.from([0, 1, 255]),
        serial: 2n ** 70n,
        readings: new Map([['now', new Set([NaN, undefined])]]),
        price: {$: 5},
      });
      await cache.invalidate('Device:1');
      expect(await cache.has('device one')).to.be.false();
    });

    it('are written as they were, with bytes as bytes', () => {
      const bytes = records().get(KEY)!;
      const entry = decodeRecord(bytes);
      expect(encodeRecord(entry, entry.versions)).to.eql(bytes);
      expect([...bytes.subarray(-3)]).to.eql([0, 1, 255]);
    });

    for (const [cause, edit] of Object.entries({
      'version 2': (bytes: Buffer) => bytes.fill(2, 3, 4),
      checksum: (bytes: Buffer) => bytes.subarray(0, -1),
      'not a cache entry': () => Buffer.from('{}'),
    })) {
      it(`are a miss and a failure that says "${cause}"`, async () => {
        const cache = await givenStored(edit);
        expect(await cache.get('device one')).to.be.undefined();
        expect(cache.failures).to.have.length(1);
        expect(cache.failures[0].code).to.equal(CacheErrorCodes.CORRUPT_ENTRY);
        expect(cache.failures[0].message).to.containEql(cause);
      });
    }
  });
});
