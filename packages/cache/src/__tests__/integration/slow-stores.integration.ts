import {expect} from '@loopback/testlab';
import {
  needs,
  startPostgres,
  startRedis,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {internalsOf} from '../../service/cache.service';
import {CacheStore} from '../../service';
import {NarrowLink, startNarrowLink} from '../fixtures/narrow-link';
import {useServices} from '../fixtures/services';

// Each transfer takes at least twice this.
const timeout = '1s';

describe('CacheService on a narrow link to Redis', () => {
  needs('redis');
  const givenCache = useServices();
  const value = Buffer.alloc(5_000_000, 'x');
  let redis: TestServer;
  let link: NarrowLink;
  before(async () => {
    redis = await startRedis();
    link = await startNarrowLink(redis, 2_500_000);
  });
  after(async () => {
    await link?.stop();
    await redis?.stop();
  });

  it('writes and reads 5 MB, and keeps what memory areCurrent', async () => {
    const [a, b] = [0, 1].map(() => givenCache({url: link.url, timeout}));
    await a.set('small', 1);
    expect(await a.set('large', value)).to.be.true();
    expect(value.equals((await b.get<Buffer>('large'))!)).to.be.true();
    expect(a.entries()).to.have.length(2);
    expect([...a.failures, ...b.failures]).to.be.empty();
  });

  it('invalidates, and hears others, during a transfer', async () => {
    const [a, b] = [0, 1].map(() => givenCache({url: link.url, timeout}));
    await a.resolveMany(['x', 'y'], keys => keys, {tags: key => [`${key}`]});
    await b.get('y');
    let stored: boolean | undefined;
    const writing = a.set('large', value).then(done => (stored = done));
    await a.invalidate('y');
    await b.invalidate('x');
    await waitFor(() => a.entries().length + b.entries().length === 0);
    expect(stored).to.be.undefined();
    expect(await writing).to.be.true();
  });

  it('finds a frozen server during a transfer by one time-out', async () => {
    const cache = givenCache({url: link.url, timeout});
    await cache.start();
    const {records} = internalsOf(cache).shared!['store'];
    const writing = records.set('large', value);
    redis.freeze();
    try {
      await expect(writing).to.be.rejectedWith(/closed/);
      expect(cache.failures[0].message).to.match(/longer than 1000 ms/);
    } finally {
      redis.thaw();
    }
  });
});

describe('CacheService on a table in PostgreSQL', () => {
  needs('postgres');
  const givenCache = useServices();
  let server: TestServer;
  let pool: {
    query(sql: string, values?: unknown[]): Promise<{rows: {v: Buffer}[]}>;
    end(): Promise<void>;
  };
  before(async () => {
    server = await startPostgres(['-c', 'fsync=off']);
    pool = new (require('pg').Pool)({connectionString: server.url, max: 1});
    await pool.query('CREATE TABLE records (k text PRIMARY KEY, v bytea)');
  });
  after(async () => {
    await pool?.end();
    await server?.stop();
  });

  it('stores a batch of 1,000 keys through one connection', async () => {
    // The pause stands for a network.
    const read = 'SELECT v FROM pg_sleep(0.001) LEFT JOIN records ON k = $1';
    const write =
      'INSERT INTO records VALUES ($1, $2) ON CONFLICT (k) DO UPDATE SET v = $2';
    const store: CacheStore = {
      get: async key => (await pool.query(read, [key])).rows[0].v ?? undefined,
      set: async (key, bytes) => void (await pool.query(write, [key, bytes])),
      delete: async key =>
        void (await pool.query('DELETE FROM records WHERE k = $1', [key])),
    };
    const [a, b] = [0, 1].map(() => givenCache({store, timeout}));
    const keys = Array.from({length: 1000}, (_item, n) => `key${n}`);
    await a.resolveMany(keys, missing => missing);
    expect(await b.resolveMany(keys, () => new Map())).to.eql(keys);
    expect([...a.failures, ...b.failures]).to.be.empty();
  }).timeout(180_000);
});
