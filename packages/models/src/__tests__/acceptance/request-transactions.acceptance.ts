import {inject} from '@loopback/core';
import {DefaultCrudRepository, repository} from '@loopback/repository';
import {
  HttpErrors,
  Middleware,
  post,
  Request,
  requestBody,
  Response,
  RestApplication,
  RestBindings,
} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {deferred, useDatabase, waitFor} from '@loopwire/test-support';
import multer from 'multer';
import {request as httpRequest} from 'node:http';
import {once} from 'node:events';
import pLimit from 'p-limit';
import {transactional} from '../..';
import {emitter, Library, pool} from '../fixtures/libraries';
import {
  insertionOf,
  named,
  Script,
  Scripted,
  ScriptedShop,
  useScriptedShops,
} from '../fixtures/scripted-shop';
import {Purchase, PurchaseRepository, ShopSetup, WATCH} from '../fixtures/shop';

type Write = (given: Scripted, id: string) => Promise<unknown>;

const WRITES: Record<string, Write> = {
  constructorParameter: (it, id) => it.purchases.create({id}),
  property: (it, id) => it.byProperty.create({id}),
  methodParameter: (it, id) => it.byParameter.create({id}),
  getter: async (it, id) => (await it.byGetter()).create({id}),
  modelAndDataSource: (it, id) => it.byModel.create({id}),
  transientService: (it, id) => it.till.purchases.create({id}),
  requestScopedService: (it, id) => it.requestTill.purchases.create({id}),
  relation: (it, id) => it.orders.lines('any').create({id}),
  nestedTransactional: (it, id) =>
    it.till.run(() => it.singletonTill.purchases.create({id})),
};

const SQL_WRITES: Record<string, Write> = {
  execute: (it, id) =>
    it.purchases.execute(
      ...(insertionOf(it.purchases.dataSource, id) as [string]),
    ),
  mixinThatUsesTheDataSource: (it, id) => it.orders.insert(id),
};

const fail = (): Promise<never> => Promise.reject(new Error('no'));
const lost = emitter();

/** Runs `during` while another request, whose context a library lends, is in a transaction. */
async function withLender(
  shop: ScriptedShop,
  ending: () => Promise<unknown>,
  during: (lent: Library) => Promise<unknown>,
): Promise<void> {
  const lent = pool();
  const [begun, done] = [deferred(), deferred()];
  const lender = shop.send('transactional', async () => {
    await lent(async () => begun.resolve());
    await done.promise;
    await ending();
  });
  await begun.promise;
  await during(lent).finally(done.resolve);
  expect(await lender).to.equal(ending === fail ? 500 : 204);
}

function withMiddleware(middleware: Middleware): ShopSetup {
  return {prepare: app => (app as RestApplication).middleware(middleware)};
}

for (const connector of ['memory', 'postgresql', 'mongodb'] as const) {
  describe(`a request's repositories and its transaction on ${connector}`, () => {
    const givenShop = useScriptedShops(useDatabase(connector));
    const allIds = async ({ids, lines}: ScriptedShop): Promise<string[]> =>
      [...(await ids()), ...(await lines.find()).map(({id}) => id)].sort();

    it("rolls back a write in multer's callback", async () => {
      const reading = deferred();
      class Uploads {
        constructor(
          @repository(PurchaseRepository) private purchases: PurchaseRepository,
        ) {}

        @transactional('db')
        @post('/uploads')
        async upload(
          @requestBody.file() request: Request,
          @inject(RestBindings.Http.RESPONSE) response: Response,
        ): Promise<void> {
          await new Promise((resolve, reject) => {
            multer().any()(request as never, response as never, () => {
              const {id} = request.body;
              this.purchases.create({id}).then(resolve, reject);
            });
            reading.resolve();
          });
          expect(await this.purchases.exists('a')).to.be.true();
          throw new HttpErrors.Conflict();
        }
      }
      const {app, ids} = await givenShop({controllers: [Uploads]});
      const upload = httpRequest(`${app.restServer.url}/uploads`, {
        method: 'POST',
        headers: {'content-type': 'multipart/form-data; boundary=b'},
        agent: false,
      });
      // The body comes later, so that its events have the socket's async context.
      upload.flushHeaders();
      await reading.promise;
      upload.end(
        '--b\r\nContent-Disposition: form-data; name="id"\r\n\r\na\r\n--b--\r\n',
      );
      const [response] = await once(upload, 'response');
      expect(response.resume().statusCode).to.equal(409);
      expect(await ids()).to.eql([]);
    });

    for (const kind of ['transactional', 'plain'] as const) {
      it(`keeps the row of a ${kind} request that waited in p-limit behind one that fails`, async () => {
        const {send, ids} = await givenShop();
        const limit = pLimit(1);
        const [running, queued, written] = [deferred(), deferred(), deferred()];
        const first = send('transactional', async ({purchases}) => {
          await limit(async () => {
            running.resolve();
            await queued.promise;
            await purchases.create({id: 'first'});
          });
          await written.promise.then(fail);
        });
        await running.promise;
        const second = await send(kind, async ({purchases}) => {
          setImmediate(queued.resolve);
          await limit(() => purchases.create({id: 'second'}));
        }).finally(written.resolve);
        expect([await first, second]).to.eql([500, 204]);
        expect(await ids()).to.eql(['second']);
      });
    }

    const writes = {...WRITES, ...(connector !== 'memory' && SQL_WRITES)};
    for (const [way, write] of Object.entries(writes)) {
      it(`joins the right transaction: ${way}`, async () => {
        const shop = await givenShop();
        const send = (library: Library, id: string): Promise<number> =>
          shop.send('transactional', async given => {
            await library(() => write(given, id));
            if (id.startsWith('undone')) await fail();
          });
        await send(lost, 'kept-1');
        await send(lost, 'undone-1');
        await withLender(shop, fail, lent => send(lent, 'kept-2'));
        await withLender(
          shop,
          async () => {},
          lent => send(lent, 'undone-2'),
        );
        expect(await allIds(shop)).to.eql(['kept-1', 'kept-2']);
      });
    }

    it('reads its own writes, with their relations', async () => {
      const {route} = await givenShop();
      const answer = await route('transactional', async ({orders}) => {
        await orders.create({id: 'a'});
        await orders.lines('a').create({id: 'b'});
        return lost(async () => {
          const {lines} = await orders.findById('a', {include: ['lines']});
          return lines!.map(({id}) => id);
        });
      })();
      expect(answer.body).to.eql(['b']);
    });

    it('serves a plain JavaScript class from a factory', async () => {
      function oldStyleClass(
        this: {dataSource: unknown},
        dataSource: unknown,
      ): void {
        this.dataSource = dataSource;
      }
      oldStyleClass.prototype.add = function (id: string): Promise<unknown> {
        return this.dataSource.models.Purchase.create({id});
      };
      const {app, db, send, ids} = await givenShop();
      app
        .bind('repositories.Ledger')
        .toDynamicValue(() => Reflect.construct(oldStyleClass, [db]));
      let written: unknown;
      await send('transactional', async ({http}) => {
        const ledger = await (
          await http()
        ).get<typeof oldStyleClass.prototype>('repositories.Ledger');
        written = await lost(() => ledger.add('a'));
        await fail();
      });
      expect(written).to.have.property('id', 'a');
      expect(await ids()).to.eql([]);
    });

    it("joins a subscriber's transaction, and no other", async () => {
      const shop = await givenShop();
      const handle = async (library: Library, id: string): Promise<void> => {
        const written = deferred();
        const script: Script = async ({purchases}) => {
          await library(() => purchases.create({id})).finally(written.resolve);
          if (id === 'undone') await fail();
        };
        await shop.pubsub.publish('scripts', named(script));
        await written.promise;
      };
      await handle(lost, 'undone');
      await withLender(shop, fail, lent => handle(lent, 'kept'));
      await waitFor(() => shop.purchases.exists('kept'));
      expect(await shop.ids()).to.eql(['kept']);
    });

    for (const till of ['till', 'requestTill', 'singletonTill'] as const) {
      it(`joins the transaction of a service's method: ${till}`, async () => {
        const shop = await givenShop();
        const statuses = [
          await shop.send('plain', it =>
            it[till].run(() =>
              lost(() => it.purchases.create({id: 'a'})).then(fail),
            ),
          ),
          await shop.send('plain', it =>
            lost(() =>
              it[till].run(() => it.purchases.create({id: 'b'}).then(fail)),
            ),
          ),
        ];
        expect(statuses).to.eql([500, 500]);
        expect(await shop.ids()).to.eql([]);
      });
    }

    it("gives a singleton's transaction to the request that began it in a lent context", async () => {
      const {send, ids} = await givenShop();
      const lent = pool();
      await send('plain', () => lent(async () => {}));
      await send('plain', ({singletonTill, purchases}) =>
        lent(() =>
          singletonTill.run(() => purchases.create({id: 'a'}).then(fail)),
        ),
      );
      expect(await ids()).to.eql([]);
    });

    it("keeps a write out of the singleton's transaction of another request", async () => {
      const {send, ids} = await givenShop();
      const lent = pool();
      const [begun, lending, written] = [deferred(), deferred(), deferred()];
      const writing = send('plain', async ({purchases}) => {
        begun.resolve();
        await lending.promise;
        await lent(() => purchases.create({id: 'kept'}));
        written.resolve();
      });
      await begun.promise;
      const failing = send('plain', ({singletonTill}) =>
        singletonTill.run(async () => {
          await lent(async () => lending.resolve());
          await written.promise.then(fail);
        }),
      );
      expect([await failing, await writing]).to.eql([500, 204]);
      expect(await ids()).to.eql(['kept']);
    });

    it('joins the transactions of two datasources', async () => {
      const {app, send, ids} = await givenShop();
      await send('transactional', ({till, purchases, notes}) =>
        till.runOnOther(async () => {
          await lost(() => purchases.create({id: 'nested'}));
          await lost(() => notes.create({id: 'nested'}));
          await fail();
        }),
      );
      await send('plain', ({till, purchases, notes}) => {
        const [open, done] = [deferred(), deferred()];
        return Promise.allSettled([
          till.run(async () => {
            await open.promise;
            await lost(() => purchases.create({id: 'beside'}));
            await lost(() => notes.create({id: 'beside'}));
            done.resolve();
            await fail();
          }),
          till.runOnOther(() => (open.resolve(), done.promise.then(fail))),
        ]);
      });
      const notes = await app.get<PurchaseRepository>(
        'repositories.NoteRepository',
      );
      expect([await ids(), await notes.find()]).to.eql([[], []]);
    });

    it('leaves the transaction under transactional.outside', async () => {
      const shop = await givenShop();
      const send = (library: Library, id: string): Promise<number> =>
        shop.send('transactional', async ({orders}) => {
          await library(() =>
            transactional.outside(() => orders.lines('any').create({id})),
          );
          await fail();
        });
      await send(task => task(), 'a');
      await send(lost, 'b');
      await withLender(shop, fail, lent => send(lent, 'c'));
      expect(await allIds(shop)).to.eql(['a', 'b', 'c']);
    });

    it("does not leave it under another request's transactional.outside", async () => {
      const {send, ids} = await givenShop();
      const lent = pool();
      const [begun, opened, done] = [deferred(), deferred(), deferred()];
      const borrower = send('transactional', async ({purchases}) => {
        begun.resolve();
        await opened.promise;
        await lent(() => purchases.create({id: 'undone'})).then(fail);
      }).finally(done.resolve);
      await begun.promise;
      await send('transactional', async ({purchases}) => {
        await transactional.outside(() =>
          lent(() => purchases.create({id: 'kept'})),
        );
        opened.resolve();
        await done.promise;
      });
      expect([await borrower, await ids()]).to.eql([500, ['kept']]);
    });

    for (const outbox of [false, true]) {
      it(`sends what a write causes with its own transaction, ${outbox ? 'with' : 'without'} the outbox`, async () => {
        const shop = await givenShop({models: {outbox, watch: WATCH}});
        shop.purchases.modelClass.observe('after save', ({instance}) =>
          shop.pubsub.publish(`saved/${instance.id}`),
        );
        const heard = await shop.listen();
        await shop.send('transactional', ({purchases}) =>
          lost(() => purchases.create({id: 'undone'})).then(fail),
        );
        await withLender(shop, fail, lent =>
          shop.send('transactional', ({purchases}) =>
            lent(() => purchases.create({id: 'kept'})),
          ),
        );
        expect((await shop.settle(heard)).sort()).to.eql([
          'loopback/changes/Purchase/kept/create',
          'saved/kept',
        ]);
      });
    }

    it('joins through a library that its own middleware used first', async () => {
      const lent = pool();
      const {send, ids} = await givenShop(
        withMiddleware((_, next) => lent(async () => {}).then(next)),
      );
      await send('transactional', ({till}) =>
        lent(() => till.purchases.create({id: 'a'})).then(fail),
      );
      expect(await ids()).to.eql([]);
    });

    it('keeps work that outlives its request out of an earlier transaction', async () => {
      const shop = await givenShop();
      await withLender(shop, fail, async lent => {
        let kept: PurchaseRepository;
        await shop.send('plain', async it => void (kept = it.purchases));
        await lent(() => kept.create({id: 'late'}));
      });
      expect(await shop.ids()).to.eql(['late']);
    });

    describe('and the work that is no part of it', () => {
      it('leaves out middleware that runs before, beside and after it', async () => {
        const [begun, written] = [deferred(), deferred()];
        const {send, ids} = await givenShop(
          withMiddleware(async (context, next) => {
            const purchases = await context.get<PurchaseRepository>(
              'repositories.PurchaseRepository',
            );
            await lost(() => purchases.create({id: 'before'}));
            void begun.promise
              .then(() => purchases.create({id: 'beside'}))
              .finally(written.resolve);
            try {
              return await next();
            } finally {
              await lost(() => purchases.create({id: 'after'}));
            }
          }),
        );
        await send('transactional', async () => {
          begun.resolve();
          await written.promise.then(fail);
        });
        await waitFor(async () => (await ids()).includes('after'));
        expect(await ids()).to.eql(['after', 'before', 'beside']);
      });

      for (const [where, library] of [
        ['its own context', task => task()],
        ['a lost context', lost],
      ] as [string, Library][]) {
        it(`leaves out what runs beside a service's transaction, in ${where}`, async () => {
          const {send, ids} = await givenShop();
          await send('plain', ({till, purchases}) => {
            const [begun, written] = [deferred(), deferred()];
            const beside = async (): Promise<void> => {
              await begun.promise;
              await purchases.create({id: 'plain'});
              await till.run(() => purchases.create({id: 'own'}));
            };
            const failing = (): Promise<void> =>
              till.run(() => (begun.resolve(), written.promise.then(fail)));
            return Promise.allSettled([
              library(failing),
              library(beside).finally(written.resolve),
            ]);
          });
          expect(await ids()).to.eql(['own', 'plain']);
        });
      }

      it('warns, and joins none, where it may be any of several transactions', async () => {
        const {send, ids} = await givenShop();
        const warned = connector === 'memory' && once(process, 'warning');
        await send('plain', ({till, purchases}) => {
          const [begun, written] = [deferred(), deferred()];
          return Promise.allSettled([
            till.run(() => (begun.resolve(), written.promise.then(fail))),
            till.run(async () => {
              await begun.promise;
              await lost(() => purchases.create({id: 'a'}));
              written.resolve();
              await fail();
            }),
          ]);
        });
        expect(await ids()).to.eql(['a']);
        // A process is warned once.
        if (!warned) return;
        const [{code}] = await warned;
        expect(code).to.equal('LOOPWIRE_MODELS_UNCLEAR_TRANSACTION');
      });

      it('lets a later request use a repository that was kept', async () => {
        const {send, ids} = await givenShop();
        let kept: PurchaseRepository;
        await send('plain', async it => void (kept = it.purchases));
        await send('transactional', () => kept.create({id: 'a'}).then(fail));
        expect(await ids()).to.eql([]);
      });

      it("lets a hook use another request's repository", async () => {
        const shop = await givenShop();
        await shop.send('plain', async ({orders, purchases}) => {
          purchases.modelClass.observe('after save', async ({instance}) => {
            await orders.lines(instance.id).create({id: 'line'});
          });
          await shop.send('transactional', it =>
            it.purchases.create({id: 'a'}).then(fail),
          );
        });
        expect(await allIds(shop)).to.eql([]);
      });

      it('shares a repository that a factory gives to several requests', async () => {
        const {app, db, send, ids} = await givenShop();
        const shared = new DefaultCrudRepository(Purchase, db);
        const key = 'repositories.Shared';
        app.bind(key).toDynamicValue(() => shared);
        const resolve: Script = async ({http}) => (await http()).get(key);
        await send('plain', async first => {
          await resolve(first);
          await send('transactional', async second => {
            await resolve(second);
            await shared.create({id: 'a'}).then(fail);
          });
        });
        expect(await ids()).to.eql([]);
      });
    });
  });
}
