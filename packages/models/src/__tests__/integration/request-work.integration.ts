// Concurrent requests of every kind share libraries that lose and lend contexts.
import {expect} from '@loopback/testlab';
import {deferred, useDatabase} from '@loopwire/test-support';
import fc from 'fast-check';
import {setImmediate as turn} from 'node:timers/promises';
import {transactional} from '../..';
import {LIBRARIES, Library} from '../fixtures/libraries';
import {Scripted, useScriptedShops} from '../fixtures/scripted-shop';

type Write = (given: Scripted, id: string) => Promise<unknown>;

const WRITES: Record<string, Write> = {
  injected: (it, id) => it.purchases.create({id}),
  getter: async (it, id) => (await it.byGetter()).create({id}),
  service: (it, id) => it.requestTill.purchases.create({id}),
  nested: (it, id) => it.till.add(id),
  outside: (it, id) => transactional.outside(() => it.purchases.create({id})),
};

const step = fc.record({
  library: fc.constantFrom(...Object.keys(LIBRARIES)),
  way: fc.constantFrom(...Object.keys(WRITES)),
  turns: fc.nat(3),
});

const request = fc.record({
  kind: fc.constantFrom('transactional', 'service', 'plain', 'cached'),
  steps: fc.array(step, {minLength: 1, maxLength: 3}),
  fails: fc.boolean(),
});

for (const connector of ['memory', 'postgresql', 'mongodb'] as const) {
  describe(`interleaved requests on ${connector}`, () => {
    const givenShop = useScriptedShops(useDatabase(connector));

    it('keep the rows of those that succeed, and entries that are fresh', async () => {
      const shop = await givenShop({cache: {track: true}});
      const requests = fc.array(request, {minLength: 2, maxLength: 6});
      const property = fc.asyncProperty(requests, async plans => {
        await shop.purchases.deleteAll();
        await shop.lines.deleteAll();
        const libraries: Record<string, Library> = Object.fromEntries(
          Object.entries(LIBRARIES).map(([name, make]) => [name, make()]),
        );
        const expected: string[] = [];
        const checks: (() => Promise<void>)[] = [];
        const allBegun = deferred();
        let begun = 0;

        const sent = plans.map(async ({kind, steps, fails}, at) => {
          const ids = steps.map((_, index) => `${at}-${index}`);
          const perform = async (act: (index: number) => Promise<unknown>) => {
            if (++begun === plans.length) allBegun.resolve();
            await allBegun.promise;
            const results = [];
            for (const [index, {library, turns}] of steps.entries()) {
              for (let count = 0; count < turns; count++) await turn();
              results.push(await libraries[library](() => act(index)));
            }
            return results;
          };

          if (kind === 'cached') {
            const read = shop.route(kind, ({orders}) =>
              perform(async i => (await orders.lines(ids[i]).find()).length),
            );
            await read();
            checks.push(async () => {
              for (const [index, id] of ids.entries()) {
                await read();
                expect((await read()).isHit).to.be.true();
                await shop.lines.create({id, purchaseId: id});
                expect((await read()).body).to.have.property(`${index}`, 1);
              }
            });
            return;
          }

          const work = async (given: Scripted): Promise<void> => {
            await perform(i => WRITES[steps[i].way](given, ids[i]));
            if (fails) throw new Error('no');
          };
          const isUndone = fails && kind !== 'plain';
          expected.push(
            ...ids.filter((_, i) => !isUndone || steps[i].way === 'outside'),
          );
          const status = await (kind === 'service'
            ? shop.send('plain', it => it.till.run(() => work(it)))
            : shop.send(kind as 'plain', work));
          expect(status).to.equal(fails ? 500 : 204);
        });

        await Promise.all(sent);
        expect(await shop.ids()).to.eql(expected.sort());
        for (const check of checks) await check();
      });
      await fc.assert(property, {seed: 20, numRuns: 40, endOnFailure: true});
    });
  });
}
