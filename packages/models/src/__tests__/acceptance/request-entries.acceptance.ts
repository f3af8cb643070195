import {expect} from '@loopback/testlab';
import {CacheBindings} from '@loopwire/cache';
import {deferred, useDatabase, waitFor} from '@loopwire/test-support';
import {emitter, Library, pool} from '../fixtures/libraries';
import {
  Answer,
  Kind,
  Scripted,
  ScriptedShop,
  useScriptedShops,
} from '../fixtures/scripted-shop';

type Count = (given: Scripted) => Promise<number>;

const COUNTS: Record<string, Count> = {
  repository: async it => (await it.purchases.count()).count,
  getter: async it => (await (await it.byGetter()).count()).count,
  relation: async it => (await it.orders.lines('a').find()).length,
  include: async it =>
    (await it.orders.find({include: ['lines']})).flatMap(
      ({lines}) => lines ?? [],
    ).length,
  cachedService: it => it.till.count(),
  requestScopedCachedService: it => it.requestTill.count(),
};

const lost = emitter();
const fail = (): Promise<never> => Promise.reject(new Error('no'));
const miss = (count: number): Answer => ({
  status: 200,
  body: {count},
  isHit: false,
});
const hit = (count: number): Answer => ({...miss(count), isHit: true});

async function addRows({purchases, lines}: ScriptedShop): Promise<void> {
  await purchases.create({id: 'a'});
  await lines.create({id: 'a', purchaseId: 'a'});
}

for (const connector of ['memory', 'postgresql'] as const) {
  describe(`a request's repositories and its cache entry on ${connector}`, () => {
    const givenShop = useScriptedShops(useDatabase(connector));
    const tracked = {cache: {track: true}};

    for (const [way, count] of Object.entries(COUNTS)) {
      for (const lender of [undefined, 'cached', 'transactional'] as const) {
        const where = lender ? `a ${lender} request's` : 'a lost';
        it(`depends on what it read in ${where} context: ${way}`, async () => {
          const shop = await givenShop(tracked);
          const library = lender ? pool() : lost;
          const done = deferred();
          const lending = lender && (await lend(shop, lender, library, done));
          const read = shop.route('cached', async it => ({
            count: await library(() => count(it)),
          }));
          const before = [await read(), await read()];
          done.resolve();
          await lending?.answer;
          expect(before).to.eql([miss(0), hit(0)]);
          await addRows(shop);
          expect(await read()).to.eql(miss(1));
        });
      }
    }

    it("depends on a cached service's entry that was a hit", async () => {
      const shop = await givenShop(tracked);
      await shop.send('plain', async ({till}) => till.count());
      const read = shop.route('cached', async ({till}) => ({
        count: await lost(() => till.count()),
      }));
      expect([await read(), await read()]).to.eql([miss(0), hit(0)]);
      await addRows(shop);
      expect(await read()).to.eql(miss(1));
    });

    it('tags a load that a cached route makes through the service', async () => {
      const shop = await givenShop(tracked);
      const cache = await shop.app.get(CacheBindings.SERVICE);
      const read = shop.route('cached', ({purchases}) =>
        cache.resolve('count', () => lost(() => purchases.count())),
      );
      await read();
      await addRows(shop);
      expect(await read()).to.eql(miss(1));
    });

    it('tags the entry of a background refresh', async () => {
      const shop = await givenShop(tracked);
      let runs = 0;
      const read = shop.route('refreshed', async ({purchases}) => {
        const library: Library = runs++ > 0 ? lost : task => task();
        return {...(await library(() => purchases.count())), runs};
      });
      await waitFor(async () => ((await read()).body as never)['runs'] > 1);
      const cache = await shop.app.get(CacheBindings.SERVICE);
      await waitFor(() => cache.stats().activeLoads === 0);
      await addRows(shop);
      expect((await read()).body).to.have.property('count', 1);
    });

    it("stores the entry of a run that lends its context to another's transaction", async () => {
      const shop = await givenShop(tracked);
      const lent = pool();
      const done = deferred();
      const {read, answer} = await lend(shop, 'cached', lent, done);
      await shop.send('transactional', ({purchases}) =>
        lent(() => purchases.count()),
      );
      done.resolve();
      await answer;
      expect((await read()).isHit).to.be.true();
    });

    it('keeps the entries of one request apart while it has its context', async () => {
      const shop = await givenShop(tracked);
      const cache = await shop.app.get(CacheBindings.SERVICE);
      await shop.send('cached', ({purchases, orders}) =>
        Promise.all([
          cache.resolve('purchases', () => purchases.count()),
          cache.resolve('lines', () => orders.lines('a').find()),
        ]),
      );
      await shop.purchases.create({id: 'a'});
      const kept = [await cache.has('purchases'), await cache.has('lines')];
      expect(kept).to.eql([false, true]);
    });

    for (const track of [false, true]) {
      it(`stores nothing that a lost call read in the transaction, ${track ? 'with' : 'without'} track`, async () => {
        const shop = await givenShop({cache: {track}});
        const cache = await shop.app.get(CacheBindings.SERVICE);
        let counts: unknown;
        await shop.send('transactional', async ({purchases, till}) => {
          await purchases.create({id: 'a'});
          counts = await lost(async () => [
            await till.count(),
            (await cache.resolve('count', () => purchases.count())).count,
          ]);
          await fail();
        });
        expect(counts).to.eql([1, 1]);
        expect(cache.entries()).to.eql([]);
      });
    }

    /** Starts a request that uses a library first, and stays open until `done`. */
    async function lend(
      {route}: ScriptedShop,
      kind: Kind,
      library: Library,
      done: {promise: Promise<void>},
    ) {
      const begun = deferred();
      const read = route(kind, async ({purchases}) => {
        // The memory connector has no isolation.
        const writes = kind === 'transactional' && connector !== 'memory';
        if (writes) await purchases.create({id: 'uncommitted'});
        await library(async () => begun.resolve());
        await done.promise;
        return writes ? fail() : {};
      });
      const answer = read();
      await begun.promise;
      return {read, answer};
    }
  });
}
