import {expect} from '@loopback/testlab';
import {
  needs,
  startLink,
  startLoneMongoDB,
  startRedis,
  useDatabase,
  waitFor,
} from '@loopwire/test-support';

import {caughtUp} from '../fixtures/issue-tracker';
import {
  A,
  ANN,
  B,
  BOB,
  C,
  givenShop,
  objectId,
  readsOf,
  Shop,
  useShops,
} from '../fixtures/orders';

const track = {external: true};
const ALL_ORDERS = 'a b c anns bobs gifts oslo large';

describe('`track.external` on MongoDB', () => {
  needs('redis');
  const database = useDatabase('mongodb');
  const seenAfter = (
    shop: Shop,
    write: () => unknown,
    reads: Record<string, () => unknown> = readsOf(shop),
  ) =>
    shop.invalidatedBy(async () => {
      await write();
      await caughtUp(shop);
    }, reads);

  for (const version of [6, 7] as const) {
    describe(`through connector ${version}`, () => {
      const shops = useShops(database, version);

      it("invalidates by id and key for another program's writes", async () => {
        const shop = await shops.started({track});
        const orders = shops.other.collection('orders');
        const after = (write: () => unknown) => seenAfter(shop, write);
        const b = {_id: objectId(B)};
        await caughtUp(shop);
        expect(
          await after(() => orders.updateMany({total: 2}, {$inc: {total: 1}})),
        ).to.equal('b large');
        expect(
          await after(() => orders.updateOne(b, {$push: {labels: 'gift'}})),
        ).to.equal('b gifts large');
        expect(
          await after(() => orders.replaceOne(b, {customer: objectId(ANN)})),
        ).to.equal('b anns bobs gifts large');
        expect(
          await after(() =>
            orders.insertOne({_id: objectId(C), customer: objectId(BOB)}),
          ),
        ).to.equal('c bobs large');
        expect(
          await after(() => orders.deleteOne({_id: objectId(C)})),
        ).to.equal('c bobs large');
        const large = {note: 'x'.repeat(100_000), 'address.city': 'Oslo'};
        expect(await after(() => orders.updateOne(b, {$set: large}))).to.equal(
          'b anns bobs gifts oslo large',
        );
        expect(await after(() => orders.drop())).to.equal(ALL_ORDERS);
        expect(shop.failures).to.eql([]);
      });
    });
  }

  describe('in what else may happen', () => {
    const shops = useShops(database);

    it('follows what a TTL index removes, in a collection that is made later', async () => {
      const shop = await shops.started({track});
      const read = () => shop.counters.findById('session');
      const counters = shops.other.collection('Counter');
      await caughtUp(shop);
      expect(
        await seenAfter(
          shop,
          () => counters.insertOne({_id: 'session', at: new Date(0)}),
          {read},
        ),
      ).to.equal('read');
      const expire = async () => {
        await counters.createIndex({at: 1}, {expireAfterSeconds: 0});
        await waitFor(async () => (await counters.countDocuments()) === 0);
      };
      expect(
        await seenAfter(shop, expire, {read, a: readsOf(shop).a}),
      ).to.equal('read');
    });

    it('follows a renaming onto a collection, and the dropping of the database', async () => {
      const shop = await shops.started({track});
      await caughtUp(shop);
      await shops.other.collection('staging').insertOne({_id: objectId(C)});
      expect(
        await seenAfter(shop, () =>
          shops.other.renameCollection('staging', 'orders', {dropTarget: true}),
        ),
      ).to.equal(ALL_ORDERS);
      expect(await seenAfter(shop, () => shops.other.dropDatabase())).to.equal(
        `${ALL_ORDERS} ann`,
      );
      await caughtUp(shop);
      expect(
        await seenAfter(shop, () =>
          shops.other.collection('orders').insertOne({_id: objectId(A)}),
        ),
      ).to.equal('a large');
    });

    it('resumes after a broken link, and invalidates the datasource when its resume point is lost', async () => {
      const link = await startLink(database.server!);
      shops.afterTest(() => link.stop());
      const shop = await shops.started(
        {track: {external: true, maxLag: '60s'}},
        {url: link.url},
      );
      const whileCut =
        (total: number, meanwhile?: () => unknown) => async () => {
          link.refusing = true;
          link.cut();
          await shops.other
            .collection('orders')
            .updateOne({_id: objectId(B)}, {$set: {total}});
          await waitFor(() => shop.service.health().status === 'degraded');
          await meanwhile?.();
          link.refusing = false;
        };
      await caughtUp(shop);
      expect(await seenAfter(shop, whileCut(5))).to.equal('b large');
      // 286 is ChangeStreamHistoryLost.
      const loseHistory = () =>
        shops.admin.command({
          configureFailPoint: 'failCommand',
          mode: {times: 1},
          data: {failCommands: ['aggregate'], errorCode: 286},
        });
      expect(await seenAfter(shop, whileCut(6, loseHistory))).to.equal(
        `${ALL_ORDERS} ann`,
      );
    });

    it('catches up with what was written while no instance ran, and keeps the rest of a shared store', async () => {
      const redis = await startRedis();
      shops.afterTest(() => redis.stop());
      const first = await shops.started({track, url: redis.url});
      await caughtUp(first);
      for (const [key, read] of Object.entries(readsOf(first)))
        await first.cached(key, read);
      await first.close();
      await shops.other
        .collection('orders')
        .updateOne({_id: objectId(B)}, {$set: {total: 5}});
      const second = await shops.started({track, url: redis.url});
      await caughtUp(second);
      expect((await second.cached('a', readsOf(second).a)).hit).to.be.true();
      expect((await second.cached('b', readsOf(second).b)).json).to.match(
        /"total":5/,
      );
    });

    it('does not cache a collection that no model has, unless it is listed', async () => {
      for (const [external, hit] of [
        [true, false],
        [['*', 'audit'], true],
      ] as const) {
        await shops.other.collection('audit').insertOne({});
        const shop = await shops.started({
          track: {external: external as never},
        });
        const read = () => shop.collection('audit').countDocuments();
        await caughtUp(shop);
        await shop.cached('audit', read);
        expect((await shop.cached('audit', read)).hit).to.equal(hit);
      }
    });

    it('leaves no connection open after a start that did not wait for the datasource', async () => {
      const appName = 'leak';
      const shop = await shops.started(
        {track},
        {lazyConnect: false, url: `${database.server!.url}&appName=${appName}`},
        false,
      );
      const open = () =>
        shops.admin
          .aggregate([
            {$currentOp: {idleConnections: true}},
            {$match: {appName}},
          ])
          .toArray();
      await caughtUp(shop);
      expect(await open()).to.not.be.empty();
      await shop.close();
      await waitFor(async () => (await open()).length === 0);
    });

    it('needs no migration', async () => {
      const {tracker} = await shops.started({track});
      await tracker.migrateSchema();
      await tracker.dropSchema();
      expect(await tracker.schemaSql()).to.match(/^(?:--.*\n)+$/);
      expect(await shops.other.listCollections().toArray()).to.have.length(2);
    });

    it('stops the start on a server without a replica set, where `track` alone works', async () => {
      const lone = await startLoneMongoDB();
      shops.afterTest(() => lone.stop());
      const refused = await givenShop(
        {...database.settings, url: lone.url},
        {track},
      );
      shops.afterTest(refused.close);
      await expect(refused.app.start()).to.be.rejectedWith(
        /"db" cannot serve "track.external", because .* not in a replica set/,
      );
      const shop = await shops.started({}, {url: lone.url});
      expect(
        await shop.invalidatedBy(
          () => shop.orders.create({id: A}),
          readsOf(shop),
        ),
      ).to.equal('a large');
    });
  });
});
