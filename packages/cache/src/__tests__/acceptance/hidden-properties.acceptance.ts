import {Entity, model, property} from '@loopback/repository';
import {
  get,
  HttpErrors,
  Request,
  RestApplication,
  RestBindings,
} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {cache} from '../..';
import {HIT, MISS, useApps} from '../fixtures/app';
import {tenant} from '../fixtures/callers';

const {REQUEST} = RestBindings.Http;
const idOf = (request: Request) => request.get('x-tenant-id');

describe('a cached route', () => {
  const givenApp = useApps();

  describe('as its result has a hidden property', () => {
    @model({settings: {hiddenProperties: ['owner']}})
    class Paper extends Entity {
      @property({id: true}) id: number;
      @property() owner: string;
    }
    class Routes {
      @cache()
      @get('/')
      find() {
        return [Object.assign(new Paper(), {id: 1, owner: 'a'})];
      }
    }
    const setUp = (app: RestApplication) =>
      app.interceptor(
        async (context, next) => {
          const papers = (await next()) as Paper[];
          const id = idOf(context.getSync(REQUEST));
          if (id && papers[0].owner && papers[0].owner !== id)
            throw new HttpErrors.Forbidden();
          return papers;
        },
        {global: true},
      );

    it('runs each time where an interceptor reads it', async () => {
      const {client, skips} = await givenApp(Routes, {setUp});
      for (let i = 0; i < 2; i++) {
        await client
          .get('/')
          .set(tenant('a'))
          .expect(200, [{id: 1}]);
        await client.get('/').set(tenant('b')).expect(403);
      }
      expect(skips).to.match([/reads "owner" of its result/]);
    });

    it('hits where none does, and lets nobody through who would be checked', async () => {
      const {client, statusOf} = await givenApp(Routes, {setUp});
      expect([await statusOf('/'), await statusOf('/')]).to.eql([MISS, HIT]);
      await client.get('/').set(tenant('b')).expect(500);
      await client.get('/').set(tenant('b')).expect(403);
    });
  });
});
