/* eslint-disable @typescript-eslint/no-explicit-any -- a wrong function has no right type */
import {inject, invokeMethod} from '@loopback/core';
import {Entity, model, property} from '@loopback/repository';
import {get, param, post} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {cache, CacheOptions} from '../..';
import {HIT, MISS, useApps} from '../fixtures/app';
import {onRequest, tenant} from '../fixtures/callers';

type Fn = (...args: any[]) => any;

describe('a key or tag function', () => {
  const givenApp = useApps();
  const ME = 'security.user';
  const setUp = onRequest((context, request) =>
    context.bind(ME).to({tenant: request.get('x-tenant-id')}),
  );

  describe('on list(@inject(USER) me, page?)', () => {
    function givenRoute(options: CacheOptions) {
      class Routes {
        @cache(60, {scope: 'shared', ...options})
        @get('/')
        list(
          @inject(ME) me: {tenant: string},
          @param.query.number('page') page?: number,
        ) {
          return `${me.tenant}:${page}`;
        }
      }
      return givenApp(Routes, {setUp});
    }

    const WRONG: Fn[] = [
      (me, page) => `${me.tenant}:${page}`,
      (me, page) => [me?.tenant, page],
      (_me, page) => `${page ?? 1}`,
      (me = {}, page = 1) => `${me.tenant ?? 'none'}:${page}`,
      (...args) => `${args[0]}:${args[1] ?? 1}`,
      me => me.tenant,
      me => me?.tenant ?? 'none',
      ({tenant: id} = {}) => `${id}`,
    ];
    for (const fn of WRONG) {
      it(`is a skip for ${fn}`, async () => {
        for (const [what, options] of Object.entries({
          key: {key: fn},
          tag: {tags: fn},
        })) {
          const {client, skips, failures} = await givenRoute(options);
          for (const page of [2, undefined]) {
            for (const id of 'ab') {
              await client
                .get('/')
                .query({page})
                .set(tenant(id))
                .expect(200, `${id}:${page}`);
            }
          }
          expect([skips.length, failures]).to.eql([4, []]);
          for (const skip of skips) {
            expect(skip).to.match(
              new RegExp(`its ${what} function .* without the injected ones`),
            );
          }
        }
      });
    }

    const RIGHT: Fn[] = [
      page => page,
      page => `page:${page}`,
      page => page * 10,
      page => ({page}),
      page => page?.toFixed(),
      (page = 1) => page,
      (page, _unused) => [page],
      (...args) => args.join(':'),
      (...args) => args.at(-1),
      () => 'all',
    ];
    for (const key of RIGHT) {
      it(`hits with ${key}`, async () => {
        const {statusOf, skips, failures} = await givenRoute({key});
        for (const path of ['/?page=2', '/']) {
          await statusOf(path);
          expect(await statusOf(path)).to.equal(HIT);
        }
        expect([...skips, ...failures]).to.eql([]);
      });
    }
  });

  it("tells a filter's missing field from the caller's", async () => {
    @model()
    class Todo extends Entity {
      @property({id: true}) id: number;
    }
    class Routes {
      @cache(60, {key: filter => `${filter?.limit}`})
      @get('/right')
      right(@inject(ME) _me: object, @param.filter(Todo) _filter?: object) {
        return [];
      }

      @cache(60, {key: me => `${me?.tenant}`})
      @get('/wrong')
      wrong(@inject(ME) _me: object, @param.filter(Todo) _filter?: object) {
        return [];
      }
    }
    const {statusOf, skips} = await givenApp(Routes, {setUp});
    for (const query of ['', '?filter[skip]=1']) {
      for (const [path, status] of [
        ['/right', HIT],
        ['/wrong', MISS],
      ]) {
        await statusOf(path + query);
        expect(await statusOf(path + query)).to.equal(status);
      }
    }
    expect(new Set(skips).size).to.equal(1);
    expect(skips[0]).to.match(/wrong: .* reads "tenant" of argument 1/);
  });

  it('is told of in @cache.invalidate, which still acts', async () => {
    class Routes {
      @cache.invalidate((me, id) => ['all', `${me.tenant}:${id}`])
      @post('/{id}')
      change(@inject(ME) _me: object, @param.path.number('id') _id: number) {}
    }
    const {client, service, skips} = await givenApp(Routes, {setUp});
    await service.set('key', 1, {tags: 'all'});
    await client.post('/1').expect(204);
    expect(await service.has('key')).to.be.false();
    expect(skips).to.match([/tag function uses more than the 1 argument/]);
  });

  describe('on a service', () => {
    async function givenService(key: Fn) {
      let runs = 0;
      class Pages {
        @cache(60, {key})
        async list(@inject(ME) me: {tenant: string}, page: number) {
          runs++;
          return `${me.tenant}:${page}`;
        }
      }
      const {app, skips} = await givenApp(class {}, {
        setUp: each => each.service(Pages),
      });
      const pages = await app.get<Pages>('services.Pages');
      const list = (id: string, page: number) => {
        app.bind(ME).to({tenant: id});
        return invokeMethod(pages, 'list', app, [page]);
      };
      return {list, skips, runs: () => runs};
    }

    it('gets the injected arguments that the method gets', async () => {
      const {list, runs} = await givenService(
        (me, page) => `${me.tenant}:${page}`,
      );
      for (const id of 'abab') expect(await list(id, 1)).to.equal(`${id}:1`);
      expect(runs()).to.equal(2);
    });

    for (const key of [
      page => page,
      page => `${page}`,
      page => page.size,
    ] as Fn[]) {
      it(`is a skip for ${key}, which gets the injected one`, async () => {
        const {list, skips} = await givenService(key);
        for (const page of [1, 2])
          expect(await list('a', page)).to.equal(`a:${page}`);
        expect(skips[0]).to.match(/its key function .* is called with/);
      });
    }
  });
});
