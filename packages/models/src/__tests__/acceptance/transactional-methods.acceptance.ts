import {Context, inject} from '@loopback/core';
import {post, Response, RestBindings} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {useDatabase, waitFor} from '@loopwire/test-support';
import {Readable} from 'node:stream';
import {pipeline} from 'node:stream/promises';
import {transactional} from '../..';
import {useShops, Work} from '../fixtures/shop';

describe('@transactional, on less usual methods', () => {
  const givenShop = useShops(useDatabase('memory'));

  it('lets a method wait for an empty stream', async () => {
    class Export {
      @transactional('db')
      @post('/export')
      async run(
        @inject(RestBindings.Http.RESPONSE) response: Response,
      ): Promise<void> {
        await shop.purchases.create({id: 'a'});
        await pipeline(Readable.from([]), response);
      }
    }
    const shop = await givenShop({controllers: [Export]});
    await shop.client.post('/export').expect(200, '');
    await waitFor(async () => (await shop.ids()).length === 1);
  });

  it("keeps no request's context for an instance that requests share", async () => {
    const {app, purchases, ids} = await givenShop();
    const shared = new Work();
    app.bind('shared').toDynamicValue(() => shared);
    const first = new Context(app);
    first.bind('datasources.db').toDynamicValue(() => {
      throw new Error("the first request's datasource");
    });
    await first.get('shared');
    const work = await new Context(app).get<Work>('shared');
    await work.run(() => purchases.create({id: 'a'}));
    expect(await ids()).to.eql(['a']);
  });

  it('works on what a factory makes after the application has stopped', async () => {
    const {app, purchases, ids} = await givenShop();
    app.bind('made').toDynamicValue(() => new Work());
    await app.stop();
    const work = await app.get<Work>('made');
    await work.run(() => purchases.create({id: 'a'}));
    expect(await ids()).to.eql(['a']);
  });

  it('works on what a provider or a factory makes', async () => {
    class WorkProvider {
      async value(): Promise<Work> {
        return new Work();
      }
    }
    const {app, purchases, ids} = await givenShop({
      prepare: it => it.service(WorkProvider, 'Provided'),
    });
    app
      .bind('made')
      .tag('late')
      .toDynamicValue(() => new Work());
    for (const key of ['made', 'services.Provided']) {
      const work = await app.get<Work>(key);
      await work.run(() => purchases.create({id: key}));
      const failing = work.run(async () => {
        await purchases.create({id: 'undone'});
        throw new Error('no');
      });
      await expect(failing).to.be.rejectedWith('no');
    }
    expect(await ids()).to.eql(['made', 'services.Provided']);
  });
});
