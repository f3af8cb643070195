/* eslint-disable @typescript-eslint/naming-convention -- keys are test titles */
import {Deadline, sleep} from '@loopwire/core/async';
import assert from 'node:assert/strict';
import {bufferOver, encodeUtf8, toBase64} from '../platform';
import type {CacheService} from '../service/cache.service';
import type {ResolveOptions} from '../service/types';
import type {CacheStore} from '../stores/types';

/** Repeats a check until it passes. After 15 seconds, its error is thrown. */
async function eventually(check: () => Promise<void>): Promise<void> {
  let isOverdue = false;
  const deadline = new Deadline(15_000, () => (isOverdue = true));
  for (; ; await sleep(10)) {
    try {
      await check();
      return deadline.cancel();
    } catch (error) {
      if (isOverdue) throw error;
    }
  }
}

type RecordCase = (store: CacheStore, prefix: string) => Promise<void>;

const ONE = encodeUtf8('one');
const TWO = encodeUtf8('two');
const ODD_KEYS = [
  'a',
  'A',
  'a/b',
  '../a',
  'a*',
  '[a]',
  'a?',
  'a\\',
  '~2f',
  '%',
];

function bytesOf(length: number, byteAt: (index: number) => number): Buffer {
  const bytes = new Uint8Array(length).map((_byte, index) => byteAt(index));
  return bufferOver(bytes.buffer);
}

function isSame(found: Buffer | undefined, bytes: Buffer): boolean {
  return found !== undefined && toBase64(found) === toBase64(bytes);
}

export const RECORD_CASES: Record<string, RecordCase> = {
  async 'gives undefined for an absent key'(store, prefix) {
    assert.equal(await store.get(`${prefix}absent`), undefined);
  },

  async 'keeps every byte value, no bytes, and many'(store, key) {
    for (const length of [256, 0, 300_000]) {
      const bytes = bytesOf(length, index => index);
      await store.set(key, bytes);
      assert.ok(isSame(await store.get(key), bytes));
    }
  },

  async 'deletes a record, and an absent one'(store, key) {
    await store.set(key, ONE);
    await store.delete(key);
    await store.delete(key);
    assert.equal(await store.get(key), undefined);
  },

  async 'keeps keys apart, whatever their characters'(store, prefix) {
    for (const key of ODD_KEYS) await store.set(prefix + key, encodeUtf8(key));
    for (const key of ODD_KEYS) {
      assert.ok(isSame(await store.get(prefix + key), encodeUtf8(key)));
    }
  },

  async 'expires a record by the ttl of its last write'(store, prefix) {
    await store.set(`${prefix}lasting`, ONE, 20);
    await store.set(`${prefix}lasting`, TWO);
    await store.set(`${prefix}long`, TWO, 600_000);
    await store.set(`${prefix}brief`, ONE, 20);
    await eventually(async () => {
      assert.equal(await store.get(`${prefix}brief`), undefined);
    });
    assert.deepEqual(await store.get(`${prefix}lasting`), TWO);
    assert.deepEqual(await store.get(`${prefix}long`), TWO);
  },

  async 'leaves one whole record after concurrent writes'(store, key) {
    const records = [1, 2, 3, 4].map(n => bytesOf(n * 20_000, () => n));
    await Promise.all(records.map(bytes => store.set(key, bytes)));
    const found = await store.get(key);
    assert.ok(records.some(bytes => isSame(found, bytes)));
  },

  async 'lists keys by a literal prefix, if it lists at all'(store, prefix) {
    if (!store.keys) return;
    const keys = ODD_KEYS.map(key => `${prefix}[x]*${key}`);
    for (const key of [...keys, `${prefix}x-other`]) await store.set(key, ONE);
    const listed = new Set<string>();
    for await (const key of store.keys(`${prefix}[x]*`)) listed.add(key);
    assert.deepEqual(listed, new Set(keys));
  },
};

/** Starts one more instance on the store; `namespace` sets it apart. */
type Open = (namespace?: string) => Promise<CacheService>;
type ServiceCase = (open: Open, store: CacheStore) => Promise<void>;

const VALUE = {
  date: new Date(1e12),
  bytes: bufferOver(Uint8Array.of(0, 255, 10).buffer),
  big: 2n ** 70n,
  map: new Map([[1, new Set(['é', null])]]),
  list: [0, false, '', null, undefined, NaN],
};

const REMOVALS: Record<string, (cache: CacheService) => Promise<void>> = {
  delete: cache => cache.delete('a/key'),
  invalidate: cache => cache.invalidate('other', 'tag'),
  deleteMatching: cache => cache.deleteMatching('a*y'),
  clear: cache => cache.clear(),
};

async function present(cache: CacheService, keys: string[]): Promise<string[]> {
  const found = await Promise.all(keys.map(key => cache.has(key)));
  return keys.filter((_key, index) => found[index]);
}

/** Begins a load of `'old'`. Gives the function that lets it finish. */
function pausedLoad(
  cache: CacheService,
  options: ResolveOptions,
): Promise<() => Promise<unknown>> {
  return new Promise((started, failed) => {
    const load = (): Promise<string> =>
      new Promise(finish =>
        started(() => {
          finish('old');
          return result;
        }),
      );
    const result: Promise<unknown> = cache.resolve('a/key', load, options);
    result.then(() => failed(new Error('The loader did not run')), failed);
  });
}

export const SERVICE_CASES: Record<string, ServiceCase> = {
  async 'gives another instance the same value'(open) {
    const [a, b] = [await open(), await open()];
    assert.deepEqual(await a.resolve('key', () => VALUE, 600), VALUE);
    assert.deepEqual(await b.resolve('key', () => 'loaded again'), VALUE);
  },

  async 'takes any text as a key or a tag'(open) {
    const [a, b] = [await open(), await open()];
    const long = 'x'.repeat(5000);
    const keys = ['a b', 'a%0020b', '{a}', 'é\n', '\ud800', '\ud801', long];
    for (const key of keys) await a.set(key, key, {tags: [key]});
    await a.invalidate('\ud800', long);
    for (const key of keys) {
      const kept = key !== '\ud800' && key !== long;
      assert.equal(await b.get(key), kept ? key : undefined);
    }
  },

  async 'keeps entries of any ttl under one tag'(open) {
    const [a, b] = [await open(), await open()];
    const ttls = ['1m', '20h', '30d', '0'];
    for (const ttl of ttls) await a.set(ttl, 1, {ttl, tags: 'tag'});
    assert.deepEqual(await present(b, ttls), ttls);
    await b.invalidate('tag');
    assert.deepEqual(await present(b, ttls), []);
  },

  async 'stores concurrent loads that share a tag'(open) {
    const [a, b] = [await open(), await open()];
    const keys = Array.from({length: 20}, (_item, n) => `key${n}`);
    await Promise.all(keys.map(key => a.resolve(key, () => 1, {tags: 'tag'})));
    assert.deepEqual(await present(b, keys), keys);
  },

  async 'replaces a value for every instance'(open) {
    const [a, b] = [await open(), await open()];
    await a.set('key', 1);
    assert.equal(await b.get('key'), 1);
    await a.set('key', 2);
    await eventually(async () => assert.equal(await b.get('key'), 2));
    await a.resolve('key', () => 3, {fresh: true});
    await eventually(async () => assert.equal(await b.get('key'), 3));
  },

  async 'keeps namespaces apart'(open) {
    const [a, b] = [await open(), await open('-other')];
    await a.set('a/key', 1, {tags: 'tag'});
    assert.equal(await b.get('a/key'), undefined);
    for (const remove of Object.values(REMOVALS)) await remove(b);
    assert.equal(await (await open()).get('a/key'), 1);
  },

  async 'removes by pattern and by age'(open, store) {
    const a = await open();
    const long = 'x'.repeat(300);
    const keys = ['p.5.a', `p.5.${long}`, 'p.50', `q${long}`];
    for (const key of keys) await a.set(key, 1);
    await a.deleteMatching('p.5.*');
    const left = store.keys ? keys.slice(2) : [];
    assert.deepEqual(await present(await open(), keys), left);
    await a.clear({olderThan: '1h'});
    assert.deepEqual(await present(await open(), keys), left);
    await a.clear({newerThan: '1h'});
    assert.deepEqual(await present(await open(), keys), []);
  },

  async 'serves a stale value to another instance'(open) {
    const [a, b] = [await open(), await open()];
    const options = {ttl: '1ms', staleWhileRevalidate: '1h'};
    await a.resolve('key', () => 'old', options);
    await eventually(async () => assert.ok(!(await a.has('key'))));
    assert.equal(await b.resolve('key', () => 'new', '1h'), 'old');
    await eventually(async () => assert.equal(await a.get('key'), 'new'));
  },
};

for (const [name, remove] of Object.entries(REMOVALS)) {
  SERVICE_CASES[`${name} reaches an entry of another instance`] =
    async open => {
      const [a, b] = [await open(), await open()];
      await a.resolve('a/key', () => 'old', {tags: 'tag'});
      assert.equal(await b.get('a/key'), 'old');
      await remove(b);
      assert.equal(await b.get('a/key'), undefined);
      await eventually(async () => assert.ok(!(await a.has('a/key'))));
    };

  SERVICE_CASES[`${name} overtakes a load on any instance`] = async open => {
    const [a, b] = [await open(), await open()];
    for (const tags of [['tag'], () => ['tag']]) {
      for (const remover of [a, b]) {
        const finish = await pausedLoad(a, {tags});
        await remove(remover);
        await finish();
        assert.equal(await a.get('a/key'), undefined);
        assert.equal(await b.get('a/key'), undefined);
      }
    }
  };
}
