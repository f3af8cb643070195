import {expect} from '@loopback/testlab';
import {CacheBindings, CacheService} from '@loopwire/cache';
import {CallbackBindings} from '@loopwire/callback';
import {Message, subscribe} from '@loopwire/pubsub';
import {
  deferred,
  needs,
  startLink,
  startPgBouncer,
  startRedis,
  TestServer,
  useDatabase,
  waitFor,
} from '@loopwire/test-support';

import {Change, transactional} from '../..';
import {FORMAT_1, outboxTablesOf} from '../fixtures/outbox-tables';
import {range, Shop, ShopSetup, useShops, WATCH} from '../fixtures/shop';

const models = {outbox: {pollInterval: '50ms'}, watch: WATCH};

for (const name of ['postgresql', 'pgbouncer', 'mysql', 'mongodb'] as const) {
  describe(`The outbox's relay from ${name} to Redis`, () => {
    needs('redis');
    if (name === 'pgbouncer') needs('pgbouncer');
    const connector = name === 'pgbouncer' ? 'postgresql' : name;
    const database = useDatabase(connector);
    const givenShop = useShops(database);
    let redis: TestServer;
    let count = 0;
    let onRedis: {url: string; namespace: string};

    before(async () => {
      redis = await startRedis();
      database.beforeStop(() => redis.stop());
      if (name !== 'pgbouncer') return;
      const pooler = await startPgBouncer(database.server!);
      database.beforeStop(() => pooler.stop());
      database.settings.url = pooler.url;
    });
    beforeEach(() => (onRedis = {url: redis.url, namespace: `test${count++}`}));

    const given = (setup?: ShopSetup): Promise<Shop> =>
      givenShop({models, pubsub: onRedis, ...setup});

    /** An instance that cannot reach Redis, and has stopped when this resolves. */
    async function leaveRows(
      work: (shop: Shop) => Promise<unknown>,
    ): Promise<void> {
      const link = await startLink(redis);
      const cut = {...onRedis, url: link.url};
      const quick = {drainTimeout: '50ms'};
      const shop = await given({
        models: {...models, ...quick},
        pubsub: {...cut, ...quick},
        cache: cut,
        callback: {...cut, ...quick},
      });
      for (const key of [
        CacheBindings.SERVICE.key,
        CallbackBindings.SERVICE.key,
      ]) {
        (await shop.app.get<CacheService>(key)).on('failure', () => {});
      }
      await link.stop();
      await work(shop);
      await shop.app.stop();
    }

    it("keeps each record's order with three instances", async () => {
      const first = await given();
      const shops = [
        first,
        await given({keep: true}),
        await given({keep: true}),
      ];
      const heard = await first.listen();
      await first.purchases.createAll(['a', 'b'].map(id => ({id, total: 0})));
      // Each swaps the total for the next, so the table's order is known.
      const raise = async ({purchases}: Shop, id: string): Promise<void> => {
        for (let total = 0; total < 30; total++) {
          await purchases.updateAll({total: total + 1}, {id, total});
        }
      };
      await Promise.all(
        shops.flatMap(shop => [raise(shop, 'a'), raise(shop, 'b')]),
      );
      await first.settle(heard);
      const changes = heard.map(
        ({payload}) => payload as Change & {data: {total: number}},
      );
      for (const id of ['a', 'b']) {
        const own = changes.filter(({target}) => target === id);
        expect(own.map(({data}) => data.total)).to.eql(range(31));
      }
      expect(await outboxTablesOf(first.db).rows()).to.be.empty();
    });

    it('is not held up by a long transaction, and does not miss its rows', async () => {
      const {run, pubsub, listen, settle} = await given();
      const heard = await listen();
      const [begun, gate] = [deferred(), deferred()];
      const long = run(async () => {
        await pubsub.publish('long');
        begun.resolve();
        await gate.promise;
      });
      await begun.promise;
      await run(() => Promise.all(range(3).map(() => pubsub.publish('short'))));
      expect(await settle(heard)).to.eql(['short', 'short', 'short']);
      gate.resolve();
      await long;
      expect((await settle(heard)).at(-1)).to.equal('long');
    });

    if (connector === 'postgresql') {
      it('gets the rows of a transaction that sets its search path', async () => {
        const {db, run, pubsub, listen, settle} = await given();
        const heard = await listen();
        await run(async () => {
          await db.execute('SET LOCAL search_path TO pg_catalog');
          await pubsub.publish('sent');
        });
        expect(await settle(heard)).to.eql(['sent']);
      });
    }

    it('takes over from an instance that has frozen with the lease', async () => {
      const {db, run, pubsub, listen, service} = await given();
      const heard = await listen();
      // As an instance would: the start's own round may still have the lease.
      await waitFor(outboxTablesOf(db).takeLeases);
      await run(() => pubsub.publish('late'));
      await waitFor(() => service.stats().outboxOldestSeconds! > 0.1);
      expect(heard).to.be.empty();
      await outboxTablesOf(db).expireLeases();
      await waitFor(() => heard.length === 1);
    });

    it('lets writes go on, and holds one row, while the broker is down', async () => {
      const shop = await given({pubsub: {...onRedis, timeout: '100ms'}});
      await redis.kill();
      try {
        await shop.purchases.createAll(range(300).map(id => ({id: `${id}`})));
        await waitFor(() => shop.service.stats().retries >= 2);
        await waitFor(() => shop.service.stats().outboxWaiting === 300);
        expect(shop.pubsub.stats().pending).to.be.belowOrEqual(1);
        expect(shop.service.stats().pending).to.equal(0);
        expect(shop.service.health().reason).to.match(
          /^300 rows wait in the outbox, the oldest for \d+ s/,
        );
      } finally {
        await redis.start();
      }
      await shop.service.flush();
      expect(shop.service.stats()).to.containEql({
        relayed: 300,
        outboxOldestSeconds: 0,
      });
      await waitFor(() => shop.service.health().status === 'up');
    });

    it('passes on the message, callback and invalidations that another instance left', async () => {
      const cache = new CacheService(onRedis);
      await cache.set('declared', 1, {tags: ['list']});
      await cache.set('watched', 1, {tags: ['Purchase:a']});
      await cache.set('other', 1, {tags: ['other']});
      let id = '';
      await leaveRows(({app, run, purchases}) =>
        run(async () => {
          await purchases.create({id: 'a'});
          await (await app.get(CacheBindings.SERVICE)).invalidate('list');
          id = await (
            await app.get(CallbackBindings.SERVICE)
          ).send({topic: 'called'});
        }),
      );
      try {
        expect(await cache.get('declared')).to.equal(1);
        const since = new Date();
        const next = await given({
          keep: true,
          cache: onRedis,
          callback: onRedis,
        });
        const topics: string[] = [];
        await next.pubsub.subscribe('#', (_, {topic}) => topics.push(topic), {
          since,
        });
        await waitFor(() => topics.length === 2);
        expect(topics.sort()).to.eql([
          'called',
          'loopback/changes/Purchase/a/create',
        ]);
        const callbacks = await next.app.get(CallbackBindings.SERVICE);
        expect((await callbacks.deliveries()).map(it => it.id)).to.containEql(
          id,
        );
        await waitFor(
          async () =>
            !(await cache.has('declared')) && !(await cache.has('watched')),
        );
        expect(await cache.get('other')).to.equal(1);
      } finally {
        await cache.close();
      }
    });

    it('stores what `track` invalidates with the write', async () => {
      const {db, run, lines} = await given({cache: {...onRedis, track: true}});
      await waitFor(outboxTablesOf(db).takeLeases);
      await run(() => lines.create({id: 'a'}));
      const rows = await outboxTablesOf(db).rows();
      expect(rows).to.have.length(1);
      expect(rows[0].kind).to.equal('invalidation');
      expect(JSON.parse(rows[0].body).tags).to.containEql('$table/line');
    });

    it('opens the tables of format 1, and gives a repeat the same id', async () => {
      await (await given()).app.stop();
      const plain = await given({models: {}, cache: onRedis, keep: true});
      const heard = await plain.listen();
      await outboxTablesOf(plain.db).restoreFormat1();
      const cache = await plain.app.get(CacheBindings.SERVICE);
      await cache.set('order', 1, {tags: ['Order:1']});
      class Shipping {
        @transactional('db')
        @subscribe('orders/placed', {group: 'shipping'})
        ship(): void {}
      }
      // The group is there before the relay starts.
      await plain.pubsub.unsubscribe(
        await plain.pubsub.subscribe('orders/placed', () => {}, {
          group: 'shipping',
        }),
      );
      const {service} = await given({
        keep: true,
        cache: onRedis,
        controllers: [Shipping],
      });
      await waitFor(() => service.stats().duplicates === 2);
      await waitFor(async () => !(await cache.has('order')));
      await waitFor(() => heard.length === 4);
      const messages = heard.filter(({topic}) => topic !== 'orders/done');
      const {id} = FORMAT_1.rows[0].body;
      const order = {
        id,
        topic: 'orders/placed',
        headers: {tenant: 'a'},
        payload: {id: 1},
      };
      const shown = ({time: _t, params: _p, ...rest}: Message): object => rest;
      expect(messages.map(shown)).to.eql([
        order,
        {
          id: FORMAT_1.rows[1].body.id,
          topic: 'files',
          headers: {},
          payload: Buffer.from([255, 0]),
        },
        order,
      ]);
      expect(heard.find(({topic}) => topic === 'orders/done')!.payload).to.eql({
        id: 1,
      });
      await service.flush();
      expect(
        (await service.refusedRows()).map(({error}) => error.message),
      ).to.eql(['The row has format 2, and this release reads 1']);
    });

    it('sets aside rows of the wrong shape, and passes on those behind them', async () => {
      const shop = await given({cache: onRedis, callback: onRedis});
      const heard = await shop.listen();
      const cache = await shop.app.get(CacheBindings.SERVICE);
      await cache.set('order', 1, {tags: ['Order:1']});
      const good = (kind: string): object =>
        FORMAT_1.rows.find((row: {kind: string}) => row.kind === kind).body;
      const changes = {
        message: [{body: 7}, {id: null}, {headers: 'a'}, {topic: {}}],
        callback: [{id: '7'}, {attempts: 1}, {body: '{'}],
        invalidation: [{tags: 7}, {keys: [{}]}, {filter: {regExp: ['(']}}],
      };
      const tables = outboxTablesOf(shop.db);
      for (const [kind, list] of Object.entries(changes)) {
        const changed = list.map(change => ({...good(kind), ...change}));
        for (const record of [{}, [], ...changed, good(kind)])
          await tables.insert(kind, record);
      }
      await waitFor(() => heard.length === 2);
      await shop.service.flush();
      expect(await cache.has('order')).to.be.false();
      expect(shop.service.stats().relayed).to.equal(3);
      const rows = await shop.service.refusedRows();
      expect(rows).to.have.length(16);
      expect(rows[0].error.message).to.match(/does not have the fields/);
    });

    it("resumes a subscription from a relayed message's id", async () => {
      const {run, pubsub, listen, settle} = await given();
      const heard = await listen();
      await run(() =>
        Promise.all(['a', 'b', 'c'].map(topic => pubsub.publish(topic))),
      );
      await settle(heard);
      const topics: string[] = [];
      await pubsub.subscribe('#', (_, {topic}) => topics.push(topic), {
        since: heard[0].id,
      });
      await waitFor(() => topics.length === 3);
      expect(topics).to.eql(['b', 'c', 'end']);
      await expect(
        pubsub.subscribe('#', () => {}, {since: `${heard[0].id}0`}),
      ).to.be.rejectedWith({
        code: 'LOOPWIRE_PUBSUB_SINCE_EXPIRED',
      });
    });
  });
}
