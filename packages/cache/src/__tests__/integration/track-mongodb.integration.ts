import {expect} from '@loopback/testlab';
import {
  connectToMongoDB,
  needs,
  startLink,
  startMongoDBSet,
  TestServer,
  useDatabase,
  waitFor,
} from '@loopwire/test-support';
import {once} from 'node:events';
import {cache, tableTag} from '../..';
import {caughtUp} from '../fixtures/issue-tracker';
import {
  A,
  ANN,
  B,
  BOB,
  C,
  hex,
  objectId,
  readsOf,
  Untyped,
  useShops,
} from '../fixtures/orders';
import {useWarnings} from '../fixtures/tracked';

const ALL_ORDERS = 'a b c anns bobs gifts oslo large';

describe('`track` on MongoDB', () => {
  const database = useDatabase('mongodb');
  const warnings = useWarnings();

  for (const version of [6, 7] as const) {
    describe(`through connector ${version}`, () => {
      const shops = useShops(database, version);

      it("invalidates only the readers of a repository's write", async () => {
        const shop = await shops.started();
        const {orders} = shop;
        const after = (write: () => unknown) =>
          shop.invalidatedBy(write, readsOf(shop));
        // The connector names each renamed field in each update, so a count by one may have changed.
        expect(
          await after(() => orders.updateAll({id: B}, {total: 3})),
        ).to.equal('b bobs large');
        expect(
          await after(() => orders.updateAll({id: B}, {total: 3})),
        ).to.equal('');
        expect(
          await after(() =>
            orders.create({id: C, customerId: BOB, labels: ['x', 'gift']}),
          ),
        ).to.equal('c bobs gifts large');
        expect(await after(() => orders.deleteById(C))).to.equal(
          'c bobs gifts large',
        );
        expect(
          await after(() =>
            orders.replaceById(B, {customerId: ANN, address: {city: 'Oslo'}}),
          ),
        ).to.equal('b anns bobs oslo large');
        expect(
          await after(() => orders.updateAll({total: 1}, {total: 9})),
        ).to.equal(ALL_ORDERS);
        expect(shop.failures).to.eql([]);
      });

      it('takes an ObjectId in any spelling', async () => {
        const shop = await shops.started();
        const {orders, oid} = shop;
        const reads = {
          upper: () => orders.findById(A.toUpperCase()),
          object: () => orders.find({where: {id: oid(A)}}),
          key: () =>
            orders.find({where: {customerId: {inq: [BOB.toUpperCase()]}}}),
          other: () => orders.findById(C),
        };
        expect(
          await shop.invalidatedBy(
            () => orders.updateAll({id: A}, {customerId: BOB}),
            reads,
          ),
        ).to.equal('upper object key');
      });

      it('follows update operators', async () => {
        const shop = await shops.started();
        const update = (change: object) =>
          shop.invalidatedBy(
            () =>
              shop.collection('Order').updateOne({_id: shop.oid(B)}, change),
            readsOf(shop),
          );
        expect(await update({$inc: {total: 1}})).to.equal('b large');
        expect(
          await update({$push: {labels: {$each: ['a', 'gift']}}}),
        ).to.equal('b gifts large');
        expect(await update({$pull: {labels: 'gift'}})).to.equal(
          'b gifts large',
        );
        expect(await update({$set: {'address.city': 'Oslo'}})).to.equal(
          'b oslo large',
        );
        expect(await update({$rename: {customer: 'address'}})).to.equal(
          'b bobs oslo large',
        );
        expect(await update([{$set: {customer: shop.oid(ANN)}}])).to.equal(
          'b anns bobs gifts oslo large',
        );
        expect(
          await shop.invalidatedBy(
            () => shop.orders.updateAll({id: A}, {$inc: {total: 5}}),
            readsOf(shop),
          ),
        ).to.equal('a anns gifts oslo large');
      });

      it('follows a collection that is used directly, even one that was kept from before', async () => {
        const shop = await shops.started();
        const kept = shop.collection('Order');
        const reads = {
          ...readsOf(shop),
          raw: () => kept.find({}).sort({total: -1}).toArray(),
          one: () =>
            shop.source.connector.db
              .collection('orders')
              .findOne({_id: shop.oid(A)}),
          distinct: () => kept.distinct('total'),
        };
        const bulk = () => {
          const operations = kept.initializeUnorderedBulkOp();
          operations.find({_id: shop.oid(B)}).updateOne({$set: {total: 7}});
          return operations.execute();
        };
        expect(await shop.invalidatedBy(bulk, reads)).to.equal(
          'b large raw distinct',
        );
        expect(
          await shop.invalidatedBy(() => kept.deleteMany({}), reads),
        ).to.equal(`${ALL_ORDERS} raw one distinct`);
      });

      it("takes `execute` for what its command is, whatever the model's name", async () => {
        const shop = await shops.started();
        const {source, counters} = shop;
        const reads = {
          counter: () => counters.findById('orders'),
          raw: () => source.execute('Counter', 'findOne', {_id: 'orders'}),
          other: () => counters.findById('users'),
        };
        const next = () =>
          source.execute(
            'Counter',
            'findOneAndUpdate',
            {_id: 'orders'},
            {$inc: {value: 1}},
            {upsert: true},
          );
        expect(await shop.invalidatedBy(next, reads)).to.equal('counter raw');
        expect(await shop.invalidatedBy(reads.raw, reads)).to.equal('');
      });

      it('follows what `findAndModify` reads, an unacknowledged write, and an operator beside `$in`', async () => {
        const shop = await shops.started();
        const [orders, a] = [shop.collection('Order'), {_id: shop.oid(A)}];
        const reads = {
          found: async () =>
            (
              await orders.findOneAndUpdate(
                a,
                {$setOnInsert: {total: 0}},
                {upsert: true},
              )
            ).value,
          pairs: () =>
            orders.find({labels: {$in: ['gift'], $size: 2}}).toArray(),
        };
        const push = () =>
          orders.updateOne(
            a,
            {$push: {labels: 'more'}},
            {writeConcern: {w: 0}},
          );
        expect(await shop.invalidatedBy(push, reads)).to.equal('found pairs');
      });

      it('follows aggregations to the collections that they name', async () => {
        const shop = await shops.started();
        const aggregate =
          (name: string, ...stages: object[]) =>
          () =>
            shop.collection(name).aggregate(stages).toArray();
        const lookup = {
          $lookup: {
            from: 'Customer',
            localField: 'customer',
            foreignField: '_id',
            as: 'buyer',
          },
        };
        const reads = {
          sum: aggregate('Order', {$group: {_id: null, sum: {$sum: '$total'}}}),
          joined: aggregate('Order', lookup),
          nested: aggregate('Order', {
            $facet: {
              all: [{$unionWith: {coll: 'Counter', pipeline: [lookup]}}],
            },
          }),
          counters: () => shop.counters.find(),
        };
        expect(
          await shop.invalidatedBy(
            () => shop.customers.updateAll({id: ANN}, {name: 'Anne'}),
            reads,
          ),
        ).to.equal('joined nested');
        expect(
          await shop.invalidatedBy(
            aggregate('Order', {$merge: {into: 'Counter'}}),
            reads,
          ),
        ).to.equal('nested counters');
        expect(
          await shop.invalidatedBy(
            aggregate('Customer', {$out: {db: 'test', coll: 'Counter'}}),
            reads,
          ),
        ).to.equal('nested counters');
      });

      it("holds a session's invalidations until its commit, and stores nothing that was read in it", async () => {
        const shop = await shops.started();
        const {orders, cached} = shop;
        const session = shop.source.connector.client.startSession();
        const total = (options?: object) => async () =>
          (await orders.findById(A, undefined, options)).total;
        for (const [end, expected] of [
          ['abortTransaction', '1'],
          ['commitTransaction', '5'],
        ]) {
          session.startTransaction();
          await orders.updateAll({id: A}, {total: 5}, {session});
          expect(await cached('inside', total({session}))).to.eql({
            json: '5',
            hit: false,
          });
          await cached('a', total());
          expect(await cached('a', total())).to.eql({json: '1', hit: true});
          await session[end]();
          expect(await cached('a', total())).to.eql({
            json: expected,
            hit: false,
          });
        }
        await session.withTransaction(async () => {
          await shop
            .collection('Order')
            .updateOne({_id: shop.oid(A)}, {$set: {total: 6}}, {session});
          await cached('a', total());
        });
        expect((await cached('a', total())).json).to.equal('6');
        await session.endSession();
      });

      it('keeps a read with its entry while the datasource connects, and while the pool is full', async () => {
        const shop = await shops.started({}, {maxPoolSize: 2}, false);
        const read = (id: string) => () =>
          shop.source.execute('Order', 'countDocuments', {labels: id});
        const labels = Array.from({length: 20}, (_, at) => `label ${at}`);
        await shop.cached(labels[0], read(labels[0]));
        await Promise.all(labels.map(each => shop.cached(each, read(each))));
        await shop.orders.updateAll({id: A}, {labels: labels.slice(0, 10)});
        const answers = await Promise.all(
          labels.map(each => shop.cached(each, read(each))),
        );
        expect(answers.map(({json}) => json).join('')).to.equal(
          '1'.repeat(10) + '0'.repeat(10),
        );
      });
    });
  }

  describe('in what the server does by itself', () => {
    const shops = useShops(database);

    it("follows the juggler's transactions and includes", async () => {
      const shop = await shops.started();
      const read = () => shop.orders.findById(A, {include: 'buyer'});
      // A transaction does not wait for the catalog, and would invalidate everything.
      await shop.cached('read', read);
      const transaction = await shop.source.beginTransaction({});
      await shop.customers.updateAll({id: ANN}, {name: 'Anne'}, {transaction});
      expect(
        await shop.invalidatedBy(() => transaction.commit(), {
          read,
          b: readsOf(shop).b,
        }),
      ).to.equal('read');
    });

    it('drops a count that included what a transaction then rolled back', async () => {
      const {source, orders, cached} = await shops.started();
      const transaction = await source.beginTransaction({});
      await orders.create({id: C}, {transaction});
      await cached('count', () => orders.count());
      await transaction.rollback();
      expect((await cached('count', () => orders.count())).json).to.equal('2');
    });

    it('neither reads nor fills the cache in a method that is given a session', async () => {
      const shop = await shops.started();
      class Orders {
        @cache('1h', {key: (id: string) => id})
        async total(id: string, options?: object) {
          return (await shop.orders.findById(id, undefined, options)).total;
        }
      }
      const service = await shop.app.get<Orders>(shop.app.service(Orders).key);
      const session = shop.source.connector.client.startSession();
      await service.total(A);
      session.startTransaction();
      await shop.orders.updateAll({id: A}, {total: 5}, {session});
      expect([
        await service.total(A, {session}),
        await service.total(A),
      ]).to.eql([5, 1]);
      await session.endSession();
    });

    it("goes by table where a collation compares text, be it a query's or a collection's", async () => {
      const collation = {locale: 'de@collation=phonebook', strength: 1};
      await shops.other.createCollection('Counter', {collation});
      const shop = await shops.started();
      const {customers, counters} = shop;
      const reads = {
        query: () => customers.find({where: {name: 'Mueller'}}, {collation}),
        exact: () => customers.find({where: {name: 'Mueller'}}),
        byId: () => customers.findById(BOB, undefined, {collation}),
        collection: () => counters.findById('Mueller'),
        number: () => counters.find({where: {value: 7}}),
      };
      expect(
        await shop.invalidatedBy(
          () => customers.create({id: C, name: 'Müller'}),
          reads,
        ),
      ).to.equal('query');
      expect(
        await shop.invalidatedBy(
          () => counters.create({id: 'Müller', value: 1}),
          reads,
        ),
      ).to.equal('collection');
      expect(
        await shop.invalidatedBy(
          () => counters.updateAll({id: 'MÜLLER'}, {value: 7}),
          reads,
        ),
      ).to.equal('collection number');
    });

    it('follows a view, even a new one, and what a capped collection drops', async () => {
      await shops.other.createCollection('log', {
        capped: true,
        size: 4096,
        max: 1,
      });
      await shops.other.collection('log').insertOne({_id: 1});
      const shop = await shops.started();
      const lookup = {
        $lookup: {
          from: 'Customer',
          localField: 'customer',
          foreignField: '_id',
          as: 'buyer',
        },
      };
      await shops.other.createCollection('sales', {
        viewOn: 'orders',
        pipeline: [lookup],
      });
      const reads = {
        view: () => shop.collection('sales').findOne({_id: shop.oid(A)}),
        first: () => shop.collection('log').findOne({_id: 1}),
      };
      await shop.cached('view', reads.view);
      expect(
        await shop.invalidatedBy(
          () => shop.customers.updateAll({id: ANN}, {name: 'Anne'}),
          reads,
        ),
      ).to.equal('view');
      expect(
        await shop.invalidatedBy(
          () => shop.collection('log').insertOne({_id: 2}),
          reads,
        ),
      ).to.equal('first');
    });

    it('follows a result of several batches by its documents', async () => {
      const many = Array.from({length: 300}, (_, at) => ({
        _id: objectId(hex(1000 + at)),
        customer: objectId(ANN),
        total: 0,
      }));
      await shops.other.collection('orders').insertMany(many);
      const shop = await shops.started();
      const update = (id: string) =>
        shop.invalidatedBy(() => shop.orders.updateAll({id}, {total: 8}), {
          anns: readsOf(shop).anns,
        });
      expect(await update(hex(1290))).to.equal('anns');
      expect(await update(B)).to.equal('');
    });

    it('takes a command that it does not know for a write to anything', async () => {
      const shop = await shops.started();
      const {db} = shop.source.connector;
      expect(
        await shop.invalidatedBy(() => db.command({ping: 1}), readsOf(shop)),
      ).to.equal('');
      expect(
        await shop.invalidatedBy(
          () => db.renameCollection('orders', 'old'),
          readsOf(shop),
        ),
      ).to.equal(`${ALL_ORDERS} ann`);
    });

    it('keeps two databases apart, and follows a write from one to the other', async () => {
      const shop = await shops.started();
      const logs = shop.source.connector.client.db('logs').collection('orders');
      shops.afterTest(() => logs.drop());
      const reads = {...readsOf(shop), logs: () => logs.countDocuments()};
      expect(
        await shop.invalidatedBy(() => logs.insertOne({}), reads),
      ).to.equal('logs');
    });

    it('does not cache while a write may still be running, which the driver has given up on', async () => {
      const shop = await shops.started({}, {socketTimeoutMS: 300});
      const total = async () => (await shop.orders.findById(A)).total;
      await shop.cached('a', total);
      const slow = {_id: shop.oid(A), $where: 'sleep(900) || true'};
      await expect(
        shop.collection('Order').updateMany(slow, {$set: {total: 4}}),
      ).to.be.rejectedWith(/timed out/);
      await waitFor(async () => (await shop.cached('a', total)).json === '4');
      await waitFor(async () => (await shop.cached('a', total)).hit);
    });

    it('keeps each read with its entry while the driver waits for a server', async () => {
      const link = await startLink(database.server!);
      shops.afterTest(() => link.stop());
      const shop = await shops.started({}, {url: link.url});
      const ids = Array.from({length: 20}, (_, at) => `counter ${at}`);
      const askAll = () =>
        Promise.all(
          ids.map(id => shop.cached(id, () => shop.counters.findById(id))),
        );
      await shop.cached('catalog', () => shop.counters.find());
      const lost = once(
        shop.source.connector.client,
        'serverDescriptionChanged',
      );
      link.refusing = true;
      link.cut();
      await lost;
      const waiting = askAll();
      link.refusing = false;
      await waiting;
      for (const id of ids) {
        await shop.counters.create({id});
        expect(
          (await shop.cached(id, () => shop.counters.findById(id))).json,
        ).to.match(/counter/);
      }
    });

    it('reaches the readers of a collection by `tableTag`, and knows one that has only a model', async () => {
      const shop = await shops.started();
      expect(
        await shop.invalidatedBy(
          () =>
            shop.service.invalidate(tableTag('orders'), tableTag('Counter')),
          readsOf(shop),
        ),
      ).to.equal(ALL_ORDERS);
      await shop.service.invalidate(tableTag('oders'));
      await waitFor(() => shop.failures.length > 0);
      expect(shop.failures.map(String)).to.match([
        /"oders", but no tracked database/,
      ]);
    });

    it("tracks the datasource as a whole on the driver's older topology, and says so", async () => {
      const shop = await shops.started({}, {useUnifiedTopology: false});
      expect(warnings.join()).to.match(
        /cannot follow the datasource "db" in full.*useUnifiedTopology/,
      );
      expect(
        await shop.invalidatedBy(
          () => shop.orders.deleteById(A),
          readsOf(shop),
        ),
      ).to.equal(`${ALL_ORDERS} ann`);
    });
  });
});

describe('`track` on a MongoDB replica set of three', () => {
  needs('mongodb');
  let members: TestServer[] = [];
  const settings: Record<string, unknown> = {name: 'db'};
  before(async () => {
    members = await startMongoDBSet(3);
    settings.url = `mongodb://${members.map(({port}) => `127.0.0.1:${port}`)}/test?replicaSet=test`;
  });
  after(() => Promise.all(members.map(each => each.stop())));
  const shops = useShops({settings});

  /** Stops the secondaries from copying the primary's writes, or lets them again. */
  async function setReplication(isOn: boolean, skipped = members[0]) {
    for (const {url} of members.filter(each => each !== skipped)) {
      const {client} = await connectToMongoDB(url);
      await client.db('admin').command({
        configureFailPoint: 'stopReplProducer',
        mode: isOn ? 'off' : 'alwaysOn',
      });
      await client.close();
    }
  }
  const replicated = () => shops.other.collection('mark').insertOne({}, {w: 3});

  it('does not store what a secondary gives while it lacks a write', async () => {
    await replicated();
    const shop = await shops.started({}, {readPreference: 'secondary'});
    const total = async () => (await shop.orders.findById(A)).total;
    const writer = await shops.started();
    await setReplication(false);
    try {
      await writer.orders.updateAll({id: A}, {total: 5});
      for (let time = 0; time < 4; time++)
        expect(await shop.cached('a', total)).to.eql({json: '1', hit: false});
    } finally {
      await setReplication(true);
    }
    const answer = await waitFor(async () => {
      const found: Untyped = await shop.cached('a', total);
      return found.hit && found;
    });
    expect(answer.json).to.equal('5');
  });

  it('stops serving within `maxLag` when writes no longer reach a majority', async () => {
    await replicated();
    const shop = await shops.started({
      track: {external: true, maxLag: '500ms'},
    });
    const total = async () => (await shop.orders.findById(A)).total;
    await waitFor(async () => (await shop.cached('a', total)).hit);
    await setReplication(false);
    try {
      await shops.other
        .collection('orders')
        .updateMany({}, {$set: {total: 5}}, {w: 1});
      await waitFor(async () => (await shop.cached('a', total)).json === '5');
      expect(shop.service.health().status).to.equal('degraded');
    } finally {
      await setReplication(true);
    }
    await waitFor(() => shop.service.health().status === 'up');
  });

  it('resumes the change stream after an election, and keeps what has not changed', async () => {
    await replicated();
    const shop = await shops.started({track: {external: true, maxLag: '60s'}});
    await caughtUp(shop);
    const elect = async () => {
      await caughtUp(shop);
      await shops.admin.command({replSetStepDown: 10});
      await shops.other
        .collection('orders')
        .updateOne({total: 2}, {$set: {total: 3}}, {w: 'majority'});
      await caughtUp(shop);
    };
    expect(await shop.invalidatedBy(elect, readsOf(shop))).to.equal('b large');
  });

  it('drops what was read from a primary whose writes an election then undoes', async () => {
    await replicated();
    const shop = await shops.started({track: {external: true, maxLag: '60s'}});
    const {primary} = await shops.admin.command({hello: 1});
    const old = members.find(({port}) => primary.endsWith(`:${port}`))!;
    const total = async () => (await shop.orders.findById(A)).total;
    await caughtUp(shop);
    await setReplication(false, old);
    await shop.orders.updateAll({id: A}, {total: 5});
    await shop.cached('a', total);
    expect(await shop.cached('a', total)).to.eql({json: '5', hit: true});
    await old.kill();
    await setReplication(true, old);
    await waitFor(
      async () => (await shop.cached('a', total)).json === '1',
      50_000,
    );
  });
});
