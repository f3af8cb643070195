import {Application, CoreTags, inject} from '@loopback/core';
import {MetricsComponent} from '@loopback/metrics';
import {repository} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {
  Message,
  PubSubBindings,
  PubSubService,
  subscribe,
} from '@loopwire/pubsub';
import {useDatabase, waitFor} from '@loopwire/test-support';
import {Change, ModelsBindings, ModelsErrorCodes, transactional} from '../..';
import {
  LineRepository,
  PurchaseRepository,
  range,
  Shop,
  TRANSACTIONAL_DATABASES,
  useShops,
  WATCH,
} from '../fixtures/shop';

for (const connector of TRANSACTIONAL_DATABASES) {
  describe(`The outbox on ${connector}`, () => {
    const givenShop = useShops(useDatabase(connector));
    const models = {outbox: true, watch: WATCH};

    it('carries the changes of a watched write that has no decorator', async () => {
      const {purchases, service, listen, settle} = await givenShop({models});
      const heard = await listen();
      await purchases.create({id: 'a', total: 1});
      await expect(purchases.create({id: 'a'})).to.be.rejected();
      expect(await purchases.updateAll({total: 2})).to.eql({count: 1});
      await purchases.deleteById('a');
      await settle(heard);
      expect(Object.values(heard[0].headers)).to.containEql('db');
      expect(heard.map(({payload}) => payload)).to.eql([
        {target: 'a', type: 'create', data: {id: 'a', total: 1}},
        {target: 'a', type: 'update', data: {id: 'a', total: 2}},
        {target: 'a', type: 'remove', where: {id: 'a'}},
      ]);
      expect(service.stats()).to.containEql({
        changes: 3,
        relayed: 3,
        outboxWaiting: 0,
      });
    });

    it("keeps the order of a transaction's changes and messages", async () => {
      const {run, purchases, pubsub, listen, settle} = await givenShop({
        models,
      });
      const heard = await listen();
      await run(async () => {
        await pubsub.publish('before');
        await purchases.create({id: 'a'});
        await Promise.all(range(2500).map(n => pubsub.publish(`n/${n}`)));
        await purchases.deleteById('a');
      });
      expect(await settle(heard)).to.eql([
        'before',
        'loopback/changes/Purchase/a/create',
        ...range(2500).map(n => `n/${n}`),
        'loopback/changes/Purchase/a/remove',
      ]);
    });

    it('passes on rows that are larger, together, than a batch', async () => {
      const {run, pubsub, listen, settle} = await givenShop({models});
      const heard = await listen();
      const topics = range(7).map(n => `big/${n}`);
      await run(() =>
        Promise.all(topics.map(it => pubsub.publish(it, 'x'.repeat(1e6)))),
      );
      expect(await settle(heard)).to.eql(topics);
    });

    it('sets a refused row aside, to be listed and sent again', async () => {
      const shop = await givenShop({
        models,
        prepare: app => app.component(MetricsComponent),
      });
      const {service, pubsub} = shop;
      await shop.run(async () => {
        await pubsub.publish('wanted', 1, {mandatory: true});
        await pubsub.publish('unwanted', 2, {mandatory: true});
      });
      await service.flush();
      const others = await shop.listen('other');
      await shop.run(() => pubsub.publish('other'));
      await waitFor(() => others.length === 1);
      await service.flush();
      const rows = await service.refusedRows();
      expect(rows).to.containDeep([
        {
          kind: 'message',
          error: {code: 'LOOPWIRE_PUBSUB_UNROUTED'},
          content: {topic: 'wanted'},
        },
      ]);
      expect(shop.failures).to.eql(
        rows.map(() => ModelsErrorCodes.ROW_REFUSED),
      );
      expect(service.health().reason).to.match(/0 rows wait.*2 are set aside/);
      const {text} = await shop.client.get('/metrics');
      expect(text).to.match(/^loopwire_models_outbox_refused 2$/m);
      expect(text).to.match(/^loopwire_models_outbox_waiting 0$/m);
      expect(text).to.match(/^loopwire_models_outbox_oldest_seconds 0$/m);

      const heard = await shop.listen();
      await service.discard(rows[1].id);
      await service.redeliver(rows[0].id);
      expect(await shop.settle(heard)).to.eql(['wanted']);
      expect(heard[0].id).to.equal((rows[0].content as Message).id);
      expect(service.health()).to.eql({status: 'up'});
      for (const id of [rows[0].id, 'db:1 OR 1=1']) {
        await expect(service.redeliver(id)).to.be.rejectedWith({
          code: ModelsErrorCodes.NOT_REFUSED,
        });
      }
    });

    it('sets aside a change that is too large or forbidden, and keeps the write', async () => {
      const authorize = (action: string, topic: string): boolean =>
        action === 'subscribe' || !topic.includes('/no/');
      const shop = await givenShop({
        models,
        pubsub: {authorize, maxPayloadBytes: 150},
      });
      const heard = await shop.listen();
      await shop.purchases.createAll([
        {id: 'x'.repeat(100)},
        {id: 'no'},
        {id: 'yes'},
      ]);
      expect(await shop.settle(heard)).to.eql([
        'loopback/changes/Purchase/yes/create',
      ]);
      const rows = await shop.service.refusedRows();
      expect(rows.map(({error}) => error.code).sort()).to.eql([
        'LOOPWIRE_PUBSUB_FORBIDDEN',
        'LOOPWIRE_PUBSUB_PAYLOAD_TOO_LARGE',
      ]);
      await expect(
        shop.run(() => shop.pubsub.publish('a/no/b')),
      ).to.be.rejectedWith({
        code: 'LOOPWIRE_PUBSUB_FORBIDDEN',
      });
    });

    describe('when `authorize` throws', () => {
      const topicOf = (id: string): string =>
        `loopback/changes/Purchase/${id}/create`;
      const given = (fails: (topic: string) => boolean): Promise<Shop> =>
        givenShop({
          models,
          pubsub: {
            timeout: '100ms',
            authorize(_action, topic) {
              if (topic.includes('Purchase') && fails(topic))
                throw new Error('no answer');
              return true;
            },
          },
        });

      it('sets aside the rows of those topics, if it answers for others', async () => {
        const shop = await given(topic => topic.includes('bad'));
        const details: object[] = [];
        shop.service.on('failure', (_error, detail) => details.push(detail));
        const heard = await shop.listen();
        for (const id of ['bad1', 'a', 'bad2', 'b'])
          await shop.purchases.create({id});
        expect(await shop.settle(heard)).to.eql(['a', 'b'].map(topicOf));
        const rows = await shop.service.refusedRows();
        expect(rows.map(({error}) => error.message)).to.eql(
          ['bad1', 'bad2'].map(
            id => `"authorize" failed for "${topicOf(id)}": no answer`,
          ),
        );
        const {id} = rows[0].content as Message;
        expect(details).to.containEql({topic: topicOf('bad1'), id});
      });

      it('sets aside the changes, if it has never answered for one', async () => {
        const shop = await given(() => true);
        const heard = await shop.listen();
        await shop.run(async () => {
          await shop.purchases.create({id: 'a'});
          await shop.pubsub.publish('placed');
        });
        expect(await shop.settle(heard)).to.eql(['placed']);
        expect(await shop.service.refusedRows()).to.have.length(1);
      });

      it('keeps all rows, in order, for as long as it throws for every topic', async () => {
        let isDown = false;
        const shop = await given(() => isDown);
        const heard = await shop.listen();
        await shop.purchases.create({id: 'a'});
        await shop.service.flush();
        isDown = true;
        await shop.purchases.create({id: 'b'});
        await shop.run(() => shop.pubsub.publish('placed'));
        await waitFor(() => shop.service.stats().retries >= 4);
        expect(shop.service.health().reason).to.match(/"authorize" failed/);
        isDown = false;
        expect(await shop.settle(heard)).to.eql([
          ...['a', 'b'].map(topicOf),
          'placed',
        ]);
      });
    });

    it("keeps rows for the application's subscribers while it starts", async () => {
      const heard: unknown[] = [];
      class Audit {
        @subscribe('loopback/changes/#')
        record({target}: Change): void {
          heard.push(target);
        }
      }
      const prepare = (app: Application): void => {
        const start = async (): Promise<void> => {
          const purchases = await app.get<PurchaseRepository>(
            'repositories.PurchaseRepository',
          );
          await purchases.create({id: 'a'});
          const service = await app.get(ModelsBindings.SERVICE);
          await waitFor(() => service.stats().outboxOldestSeconds! > 0.05);
        };
        // Between the models and the subscribers.
        const tags = {[CoreTags.LIFE_CYCLE_OBSERVER_GROUP]: 'loopwire-4-z'};
        app.onStart(start).tag(tags);
      };
      await givenShop({models, controllers: [Audit], prepare});
      await waitFor(() => heard.length > 0);
      expect(heard).to.eql(['a']);
    });

    describe('the inbox', () => {
      let runs: string[];
      beforeEach(() => (runs = []));

      class Shipping {
        constructor(
          @repository(LineRepository) private lines: LineRepository,
          @inject(PubSubBindings.SERVICE) private pubsub: PubSubService,
        ) {}

        @transactional('db')
        @subscribe('placed', {
          group: 'shipping',
          concurrency: 2,
          retry: ['1ms'],
        })
        async ship(id: string): Promise<void> {
          const attempt = runs.push(id);
          await this.lines.create({id: `${id}-${attempt}`, purchaseId: id});
          await this.pubsub.publish('shipped', id);
          if (id === 'flaky' && attempt === 1) throw new Error('no');
        }

        @subscribe('placed', {group: 'billing'})
        @transactional('db')
        async bill(id: string): Promise<void> {
          await this.pubsub.publish('billed', id);
        }
      }

      /** As a relay does that dies before it has removed the row. */
      function sendTwice(
        pubsub: PubSubService,
        body: string,
      ): Promise<unknown> {
        const id = `1700000000000-${'0'.repeat(18)}-1`;
        const record = {id, topic: 'placed', body, contentType: 'text/plain'};
        const sender = pubsub as unknown as {relay(all: object[]): unknown[]};
        return Promise.all(sender.relay([record, record]));
      }

      it('runs each group once for a message that comes twice', async () => {
        const shop = await givenShop({models, controllers: [Shipping]});
        const heard = await shop.listen();
        await sendTwice(shop.pubsub, 'a');
        await waitFor(() => shop.service.stats().duplicates === 2);
        expect(runs).to.eql(['a']);
        expect((await shop.settle(heard)).sort()).to.eql([
          'billed',
          'placed',
          'placed',
          'shipped',
        ]);
      });

      it('does not count an attempt that failed', async () => {
        const shop = await givenShop({models, controllers: [Shipping]});
        const heard = await shop.listen();
        await shop.pubsub.publish('placed', 'flaky');
        await waitFor(() => heard.length >= 3);
        expect((await shop.settle(heard)).sort()).to.eql([
          'billed',
          'placed',
          'shipped',
        ]);
        expect((await shop.lines.find()).map(({id}) => id)).to.eql(['flaky-2']);
      });

      it('forgets a message after its retention', async () => {
        const outbox = {inboxRetention: '20ms', pollInterval: '10ms'};
        const {pubsub} = await givenShop({
          models: {outbox},
          controllers: [Shipping],
        });
        await waitFor(async () => {
          await sendTwice(pubsub, 'a');
          return runs.length >= 2;
        });
      });
    });
  });
}
