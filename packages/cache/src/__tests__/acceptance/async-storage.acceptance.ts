import {get} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import * as httpContext from 'express-http-context';
import {AsyncLocalStorage} from 'node:async_hooks';
import {randomUUID} from 'node:crypto';
import {cache} from '../..';
import {useApps} from '../fixtures/app';
import {tenant} from '../fixtures/callers';

describe('`ignore` and an AsyncLocalStorage', () => {
  const givenApp = useApps();
  const own = new AsyncLocalStorage<Record<string, unknown>>();
  const other = new AsyncLocalStorage<string>();
  const KINDS = {
    'an object': {
      storage: own as AsyncLocalStorage<unknown>,
      storeOf: (values: object) => values,
      read: (key: string) => own.getStore()?.[key],
    },
    'the Map of express-http-context': {
      storage: httpContext.asyncLocalStorage as AsyncLocalStorage<unknown>,
      storeOf: (values: object) => new Map(Object.entries(values)),
      read: httpContext.get,
    },
  };
  after(() =>
    [own, other, httpContext.asyncLocalStorage].forEach(it => it.disable()),
  );

  for (const [kind, {storage, storeOf, read}] of Object.entries(KINDS)) {
    /** Gives the answers to two visits by one tenant, one by another, and one from abroad. */
    async function visit(onMethod: unknown[], onComponent: unknown[] = []) {
      let runs = 0;
      class Routes {
        @cache(60, {ignore: onMethod as never})
        @get('/')
        find() {
          read('requestId');
          return `${read('tenant')} ${other.getStore()} ${++runs}`;
        }
      }
      const {client} = await givenApp(Routes, {
        cache: {ignore: onComponent as never},
        setUp: app =>
          app.middleware(({request}, next) => {
            const store = storeOf({
              tenant: request.get('x-tenant-id'),
              requestId: randomUUID(),
            });
            const region = request.get('x-region') ?? 'home';
            return storage.run(store, () => other.run(region, next));
          }),
      });
      const answers = [];
      for (const headers of [
        tenant('acme'),
        tenant('acme'),
        tenant('globex'),
        {...tenant('acme'), 'x-region': 'abroad'},
      ]) {
        answers.push((await client.get('/').set(headers).expect(200)).text);
      }
      return answers.join(', ');
    }

    describe(`that holds ${kind}`, () => {
      it('counts all that is not ignored', async () => {
        expect(await visit([])).to.equal(
          'acme home 1, acme home 2, globex home 3, acme abroad 4',
        );
      });

      it('leaves out a key by its name, and no other', async () => {
        const expected =
          'acme home 1, acme home 1, globex home 2, acme abroad 3';
        expect(await visit(['requestId'])).to.equal(expected);
        expect(await visit([], ['requestId'])).to.equal(expected);
      });

      it('leaves out the storage itself, and no other', async () => {
        const expected = 'acme home 1, acme home 1, acme home 1, acme abroad 2';
        expect(await visit([storage])).to.equal(expected);
        expect(await visit([], [storage])).to.equal(expected);
      });
    });
  }
});
