import {AnyObject, juggler} from '@loopback/repository';
import {post} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {subscribe} from '@loopwire/pubsub';
import {startLoneMongoDB, useDatabase, waitFor} from '@loopwire/test-support';
import {ModelsErrorCodes, transactional} from '../..';
import {outboxTablesOf} from '../fixtures/outbox-tables';
import {givenShopApplication, range, useShops, WATCH} from '../fixtures/shop';
import {Items, Kind, KINDS, useTwins} from '../fixtures/twins';

const model = (items: Items): AnyObject => items.modelClass;
const hex = (n: number) => `abcdef${String(n).padStart(18, '0')}`;
const OBJECT_ID: Kind = {
  ids: {id: {type: 'string', id: true, mongodb: {dataType: 'ObjectId'}}},
  columns: '',
  id: n => ({id: hex(n)}),
  more: [
    {
      ownerId: {
        type: 'string',
        mongodb: {fieldName: 'owner', dataType: 'ObjectId'},
      },
      labels: {type: 'array', itemType: 'string'},
    },
    '',
  ],
};

describe('On MongoDB', () => {
  const server = useDatabase('mongodb');

  for (const version of [6, 7]) {
    const database = {
      ...server,
      get settings() {
        const connector = require(
          `loopback-connector-mongodb${version === 7 ? '-7' : ''}`,
        );
        return {
          ...server.settings,
          connector,
          allowExtendedOperators: true,
          ignoreUndefined: true,
        };
      },
    };

    describe(`watched and unwatched writes through connector ${version}`, () => {
      const givenTwins = useTwins(database);
      const sessionOf = (items: Items) =>
        (items.dataSource.connector as AnyObject).client.startSession();

      for (const [title, kind] of Object.entries<Kind>({
        ObjectId: OBJECT_ID,
        number: KINDS.given,
        text: KINDS.text,
      })) {
        for (const outbox of [false, true]) {
          it(`agree for each kind of write, with an id of ${title}${outbox ? ', through the outbox' : ''}`, async () => {
            const {compare} = await givenTwins(kind, {pageSize: 2, outbox});
            const id = (n: number) => Object.values(kind.id(n))[0];
            const data = (n: number) => ({
              ...kind.id(n),
              name: `n${n}`,
              level: n % 2,
              ...(kind.more && {ownerId: hex(n).toUpperCase(), labels: ['a']}),
            });
            const steps: [
              (items: Items) => Promise<unknown>,
              string,
              number[],
            ][] = [
              [r => r.create(data(1)), 'create', [1]],
              [
                r => r.createAll([2, 3, 4, 5].map(data)),
                'create',
                [2, 3, 4, 5],
              ],
              [r => model(r).upsert(data(6)), 'create', [6]],
              [r => model(r).upsert({...kind.id(6), name: 'a'}), 'update', [6]],
              [
                r => model(r).replaceOrCreate({...kind.id(7), name: 'b'}),
                'create',
                [7],
              ],
              [
                r => model(r).replaceOrCreate({...kind.id(7), name: 'b'}),
                'update',
                [7],
              ],
              [
                r =>
                  model(r).findOrCreate(
                    {where: kind.id(8)},
                    {...kind.id(8), name: 'd'},
                  ),
                'create',
                [8],
              ],
              [
                r => model(r).findOrCreate({where: kind.id(8)}, kind.id(8)),
                '',
                [],
              ],
              [
                r => model(r).upsertWithWhere({name: 'd'}, {level: 8}),
                'update',
                [8],
              ],
              [
                r =>
                  r.updateById(kind.more ? id(1).toUpperCase() : id(1), {
                    name: 'e',
                  }),
                'update',
                [1],
              ],
              [r => r.replaceById(id(2), {name: 'f'}), 'update', [2]],
              [
                async r =>
                  (await model(r).findById(id(2))).updateAttributes({level: 2}),
                'update',
                [2],
              ],
              [
                async r => (await model(r).findById(id(2))).save(),
                'update',
                [2],
              ],
              [r => r.updateAll({name: 'g'}, {level: 1}), 'update', [1, 3, 5]],
              [r => r.updateAll({name: 'i'}, {level: 99}), '', []],
              [r => r.updateById(id(99), {name: 'j'}), '', []],
              [r => r.replaceById(id(99), {name: 'j'}), '', []],
              [r => r.create(data(1)), '', []],
              [r => r.deleteById(id(4)), 'remove', [4]],
              [
                async r => (await model(r).findById(id(8))).destroy(),
                'remove',
                [8],
              ],
              [r => r.deleteAll({level: 1}), 'remove', [1, 3, 5]],
              [r => r.deleteAll(), 'remove', [2, 6, 7]],
            ];
            for (const [write, type, ids] of steps) {
              expect((await compare(write)).sort()).to.eql(
                ids.map(n => `${type} ${id(n)}`),
                String(write),
              );
            }
          });
        }
      }

      for (const outbox of [false, true]) {
        it(`agree in a session's transaction${outbox ? ', through the outbox' : ''}`, async () => {
          const {compare} = await givenTwins(KINDS.given, {outbox});
          await compare(r => r.createAll([1, 2].map(id => ({id, level: 0}))));
          const inSession = (end: string) => async (r: Items) => {
            const session = sessionOf(r);
            session.startTransaction();
            await r.create({id: 3}, {session});
            await r.updateAll({level: 1}, {id: {lt: 2}}, {session});
            // The connector leaves this one outside the transaction.
            await r.replaceById(2, {name: end}, {session});
            await session[end]();
            await session.endSession();
          };
          expect(await compare(inSession('abortTransaction'))).to.eql([
            'update 2',
          ]);
          expect((await compare(inSession('commitTransaction'))).sort()).to.eql(
            ['create 3', 'update 1', 'update 2'],
          );
        });
      }

      it('give a change for each record of a bulk write that needs several commands', async () => {
        const {watched, listener} = await givenTwins(KINDS.given);
        await watched.execute(
          'watched',
          'insertMany',
          range(10_050).map(n => ({_id: n})),
        );
        expect(await watched.updateAll({level: 1})).to.eql({count: 10_050});
        expect(await listener.take()).to.have.length(10_050);
      });

      it('agree for bulk writes with a composite id', async () => {
        const {compare} = await givenTwins(KINDS.composite);
        await compare(r =>
          r.createAll([1, 2].map(n => ({...KINDS.composite.id(n), level: n}))),
        );
        expect(await compare(r => r.updateAll({name: 'a'}, {level: 1}))).to.eql(
          ['update r1,1'],
        );
        expect(await compare(r => r.deleteAll({level: 2}))).to.eql([
          'remove r2,0',
        ]);
      });

      it('agree on a time series', async () => {
        const {compare, db} = await givenTwins({
          ...KINDS.given,
          more: [{at: {type: 'date'}}, ''],
        });
        const timeseries = {timeField: 'at', metaField: 'level'};
        for (const name of ['watched', 'unwatched'])
          await (db.connector as AnyObject).db.createCollection(name, {
            timeseries,
          });
        await compare(r => r.create({id: 1, level: 1, at: new Date(0)}));
        expect(await compare(r => r.updateAll({level: 2}, {level: 1}))).to.eql([
          'update 1',
        ]);
      });

      it('agree where the datasource reads what a majority has', async () => {
        const {url} = server.settings;
        server.settings.url = `${url}&readConcernLevel=majority`;
        const {watched, listener} = await givenTwins(KINDS.given).finally(
          () => (server.settings.url = url),
        );
        for (const id of range(10)) {
          await watched.create({id, level: id});
          expect(await watched.updateAll({name: 'a'}, {level: id})).to.eql({
            count: 1,
          });
        }
        const updates = (await listener.take()).filter(
          ({change}: AnyObject) => change.data.name === 'a',
        );
        expect(updates).to.have.length(10);
      });

      it('agree when a bulk write stops halfway', async () => {
        const {compare} = await givenTwins(KINDS.given);
        // One at a time, so that both collections have them in one order.
        for (const id of [1, 2]) await compare(r => r.create({id, level: id}));
        await compare(r =>
          r.execute(
            r.modelClass.modelName,
            'createIndex',
            {level: 1},
            {unique: true},
          ),
        );
        expect(await compare(r => r.updateAll({level: 5}))).to.containEql(
          'update 1',
        );
      });

      it('miss no record that another write makes a match meanwhile', async () => {
        const {watched, listener, failures} = await givenTwins(KINDS.given);
        await watched.createAll(range(20).map(id => ({id, level: 0})));
        await Promise.all(
          range(20).flatMap(id => [
            watched.updateAll({level: 1}, {id}),
            watched.deleteAll({level: 1}),
          ]),
        );
        const removed = (await listener.take())
          .filter(({change}) => change.type === 'remove')
          .map(({change}) => change.target);
        const left = (await watched.find()).map(({id}) => id);
        expect([...new Set(removed), ...left].sort()).to.eql(range(20).sort());
        expect(failures).to.eql([]);
      });
    });

    describe(`@transactional through connector ${version}`, () => {
      const givenShop = useShops(database);
      const models = {outbox: true, watch: WATCH};

      it('takes in `execute`, collections and calls made at once', async () => {
        const {run, db, purchases, ids} = await givenShop({models});
        const connector = db.connector as AnyObject;
        const kept = connector.collection('Purchase');
        const work = async () => {
          await Promise.all([
            purchases.create({id: 'a'}),
            db.execute('Purchase', 'insertOne', {_id: 'b'}),
            kept.insertMany([{_id: 'c'}]),
            connector.client
              .db('test')
              .collection('Purchase')
              .updateOne({_id: 'd'}, {$set: {total: 1}}, {upsert: true}),
          ]);
          expect(await kept.aggregate().match({}).toArray()).to.have.length(4);
          expect(
            await transactional.outside(() => kept.find().toArray()),
          ).to.eql([]);
        };
        await expect(
          run(() => work().then(() => Promise.reject(new Error('no')))),
        ).to.be.rejectedWith('no');
        expect(await ids()).to.eql([]);
        await run(work);
        expect(await ids()).to.eql(['a', 'b', 'c', 'd']);
      });

      it('answers a write conflict with a 409, and leaves nothing half done', async () => {
        class Orders {
          @transactional('db')
          @post('/second')
          async second() {
            await shop.lines.create({id: 'half'});
            await shop.pubsub.publish('half');
            await shop.purchases.updateById('a', {total: 2}).catch(() => {});
          }
        }
        const shop = await givenShop({models, controllers: [Orders]});
        await shop.purchases.create({id: 'a'});
        await shop.service.flush();
        const heard = await shop.listen();
        await shop.run(async () => {
          await shop.purchases.updateById('a', {total: 1});
          const {body} = await transactional.outside(async () =>
            shop.client.post('/second').expect(409),
          );
          expect(body.error.code).to.equal(ModelsErrorCodes.WRITE_CONFLICT);
          expect(body.error.message).to.match(
            /Orders.second is rolled back, because another was writing/,
          );
        });
        expect([
          await shop.lines.find(),
          (await shop.purchases.findById('a')).total,
        ]).to.eql([[], 1]);
        expect(await shop.settle(heard)).to.eql([
          'loopback/changes/Purchase/a/update',
        ]);
      });

      it('lets plain writes to one record all succeed, and publishes them in order', async () => {
        const {purchases, listen, settle, service} = await givenShop({models});
        await purchases.create({id: 'a', total: 0});
        await service.flush();
        const heard = await listen();
        await Promise.all(
          range(25).map(() =>
            purchases.updateAll({$inc: {total: 1}} as object, {id: 'a'}),
          ),
        );
        await settle(heard);
        expect(heard.map(({payload}: AnyObject) => payload.data.total)).to.eql(
          range(25).map(n => n + 1),
        );
      });

      it("has a group's handler wait out a conflict, without using up an attempt", async () => {
        class Totals {
          @transactional('db')
          @subscribe('added', {group: 'totals', concurrency: 10, retry: []})
          async add() {
            await shop.purchases.updateAll({$inc: {total: 1}} as object, {
              id: 'a',
            });
          }
        }
        const shop = await givenShop({models, controllers: [Totals]});
        await shop.purchases.create({id: 'a', total: 0});
        await Promise.all(range(20).map(() => shop.pubsub.publish('added')));
        await waitFor(
          async () => (await shop.purchases.findById('a')).total === 20,
        );
      });

      it('repeats a plain write whose transaction an election has ended', async () => {
        const {db, purchases, listen, settle} = await givenShop({models});
        const heard = await listen();
        // 11602 is InterruptedDueToReplStateChange.
        const data = {failCommands: ['insert'], errorCode: 11602};
        await (db.connector as AnyObject).client
          .db('admin')
          .command({configureFailPoint: 'failCommand', mode: {times: 2}, data});
        await purchases.create({id: 'a'});
        expect(await settle(heard)).to.eql([
          'loopback/changes/Purchase/a/create',
        ]);
      });

      it('fails after an error that the method has caught, as the server has aborted', async () => {
        const {run, purchases, ids} = await givenShop({models});
        const caught = run(async () => {
          await purchases.create({id: 'a'});
          await purchases.create({id: 'a'}).catch(() => {});
        });
        await expect(caught).to.be.rejectedWith({
          code: ModelsErrorCodes.ROLLED_BACK,
          message: /duplicate key/,
        });
        expect(await ids()).to.eql([]);
      });
    });
  }

  describe('the start', () => {
    const givenShop = useShops(server);
    async function refusalOf(app: ReturnType<typeof givenShopApplication>) {
      const error = await app.start().then(
        () => app.stop(),
        it => it,
      );
      await (await app.get<juggler.DataSource>('datasources.db')).disconnect();
      return error?.message;
    }

    it('stops without a replica set, for @transactional and the outbox, and not for the change feed', async () => {
      const lone = await startLoneMongoDB();
      server.beforeStop(() => lone.stop());
      const settings = {...server.settings, url: lone.url};
      const prepare = (app: AnyObject) => app.unbind('services.Work');
      const noReplicaSet =
        /"db" cannot serve @transactional or "outbox", because .* not in a replica set: start mongod with --replSet/;
      expect(await refusalOf(givenShopApplication(settings)))
        .to.match(/Work.run/)
        .and.match(noReplicaSet);
      expect(
        await refusalOf(
          givenShopApplication(settings, {
            models: {outbox: true, watch: WATCH},
            prepare,
          }),
        ),
      ).to.match(noReplicaSet);
      expect(
        await refusalOf(
          givenShopApplication(settings, {models: {watch: WATCH}, prepare}),
        ),
      ).to.be.undefined();
    });

    it('stops for an isolation level that MongoDB lacks', async () => {
      class Strict {
        @transactional('db', {isolationLevel: 'serializable'})
        async run() {}
      }
      const app = givenShopApplication(server.settings, {
        prepare: it => it.service(Strict),
      });
      expect(await refusalOf(app)).to.match(
        /Strict.run.*no SERIALIZABLE level/,
      );
    });

    it("stops without the outbox's collections, which `migrateSchema()` makes as their fixture has them", async () => {
      const {db, app} = await givenShop({models: {outbox: true}});
      const own = (db.connector as AnyObject).db;
      const indexes = () =>
        Promise.all(
          ['outbox', 'inbox', 'relay'].map(name =>
            own.collection(`loopwire_${name}`).indexes(),
          ),
        );
      const made = await indexes();
      await outboxTablesOf(db).restoreFormat1();
      expect(await indexes()).to.eql(made);
      await own.collection('loopwire_inbox').drop();
      await app.stop();
      expect(
        await refusalOf(
          givenShopApplication(server.settings, {models: {outbox: true}}),
        ),
      ).to.match(/"db" are missing: call migrateSchema/);
    });
  });
});
