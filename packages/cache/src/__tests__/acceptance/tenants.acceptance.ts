import {BindingScope, inject} from '@loopback/core';
import {DefaultCrudRepository, juggler} from '@loopback/repository';
import {get} from '@loopback/rest';
import {SecurityBindings, UserProfile} from '@loopback/security';
import {expect, sinon} from '@loopback/testlab';
import {needs, startRedis, TestServer, waitFor} from '@loopwire/test-support';
import {randomUUID} from 'node:crypto';
import {
  cache,
  CacheBindings,
  CacheOptions,
  CacheService,
  tenantTag,
} from '../..';
import * as serviceEntry from '../../service';
import {HIT, MISS, TestApp, useApps} from '../fixtures/app';
import {Note, onRequest} from '../fixtures/callers';
import {
  BY_TENANT,
  guard,
  setUpTenants,
  signIn,
  tenant,
  TenantRoutes,
} from '../fixtures/tenants';

describe('tenants', () => {
  const givenApp = useApps();
  const TENANT_PATHS = [
    '/route/tenant',
    '/route/blind',
    '/service/tenant',
    '/service/other/blind',
    '/edge/tenant',
  ];
  const OTHER_PATHS = [
    '/route/user',
    '/route/shared',
    '/service/other/default',
    '/service/other/user',
    '/service/other/shared',
    '/edge/user',
  ];
  const IDS = [
    ...['acme', 'ACME', 'acme ', '{acme}', '{$request.path.id}', '*'],
    ...['a', 'a:b', 'a:b:', 'a%3Ab', 'акме', '株式会社', '\u00e9', 'e\u0301'],
    ...[0, 1, 10],
  ];
  const ann = signIn('ann', 'acme');
  const amy = signIn('amy', 'acme');
  const gus = signIn('gus', 'globex');

  const givenTenants = (options = {}) =>
    givenApp(TenantRoutes, {
      cache: {tenant, ...options},
      setUp: setUpTenants,
    });

  // Instances share entries only for the same host.
  const visit = ({client}: TestApp, path: string, headers = {}) =>
    client.get(path).set('host', 'shop.example').set(headers).expect(200);
  const runOf = async (app: TestApp, path: string, headers = {}) =>
    (await visit(app, path, headers)).body.run as number;

  it('exports one `tenantTag` from both entries', () => {
    expect(tenantTag).to.be.a.Function();
    expect(serviceEntry).to.have.property('tenantTag', tenantTag);
  });

  for (const path of TENANT_PATHS) {
    describe(path, () => {
      it('has one entry for colleagues and refreshed tokens', async () => {
        const app = await givenTenants();
        const run = await runOf(app, path, ann);
        for (const caller of [ann, amy, signIn('ann', 'acme')]) {
          expect(await runOf(app, path, caller)).to.equal(run);
        }
        expect([app.skips, app.failures]).to.eql([[], []]);
      });

      it('has an entry for each tenant, however alike their ids are', async () => {
        const app = await givenTenants();
        const callers = IDS.map(id => signIn('ann', id));
        const round = () =>
          Promise.all(callers.map(caller => runOf(app, path, caller)));
        const runs = await round();
        expect(new Set(runs).size).to.equal(IDS.length);
        expect(await round()).to.eql(runs);
      });

      it('is not cached without a tenant, or when the function throws', async () => {
        const app = await givenTenants();
        const runs = [await runOf(app, path, ann)];
        for (const caller of callersWithoutTenant()) {
          runs.push(await runOf(app, path, caller));
          runs.push(await runOf(app, path, caller));
        }
        expect(new Set(runs).size).to.equal(runs.length);
        expect(await runOf(app, path, ann)).to.equal(runs[0]);
      });
    });
  }

  function callersWithoutTenant(): object[] {
    return [...[undefined, null, ''].map(id => signIn('nia', id)), {}];
  }

  it('takes a function that gives the tenant, or throws, at once', async () => {
    const app = await givenTenants({
      tenant: (context: TestApp['app']) =>
        context.getSync(SecurityBindings.USER).tenant,
    });
    const runs: number[] = [];
    for (const caller of [ann, amy, gus, {}, {}]) {
      runs.push(await runOf(app, '/route/blind', caller));
    }
    expect(runs.map(run => run - runs[0])).to.eql([0, 0, 1, 2, 3]);
  });

  it('still caches a request without a tenant under other scopes', async () => {
    const app = await givenTenants();
    for (const path of OTHER_PATHS) {
      for (const caller of callersWithoutTenant()) {
        const run = await runOf(app, path, caller);
        expect(await runOf(app, path, caller)).to.equal(run, path);
      }
    }
  });

  it("leaves 'shared' shared between tenants, and 'user' to each user", async () => {
    const app = await givenTenants();
    const shared = await runOf(app, '/route/shared', ann);
    expect(await runOf(app, '/route/shared', gus)).to.equal(shared);
    const own = await runOf(app, '/route/user', ann);
    expect(await runOf(app, '/route/user', amy)).to.not.equal(own);
  });

  describe('a purge', () => {
    it('reaches what a route loads when the route itself is a skip', async () => {
      class Routes {
        @cache()
        @get('/')
        find(@inject(CacheBindings.SERVICE) service: CacheService) {
          return service.resolve('plan', () => 'pro');
        }
      }
      const {client, service, skips} = await givenApp(Routes, {
        cache: {tenant: () => 'acme'},
        setUp: onRequest((context, request) =>
          Object.assign(context, {log: () => request}),
        ),
      });
      await client.get('/').expect(200, 'pro');
      expect([skips.length, await service.has('plan')]).to.eql([1, true]);
      await service.invalidate(tenantTag('acme'));
      expect(await service.has('plan')).to.be.false();
    });

    for (const path of [...TENANT_PATHS, ...OTHER_PATHS]) {
      it(`reaches the tenant's entry of ${path}, and another's does not`, async () => {
        const app = await givenTenants();
        const run = await runOf(app, path, ann);
        const tags = app.service.entries().map(entry => entry.tags);
        expect(tags).to.have.length(1);
        expect(tags[0]).to.containEql(tenantTag('acme'));
        await app.service.invalidate(tenantTag('globex'), 'acme');
        expect(await runOf(app, path, ann)).to.equal(run);
        await app.service.invalidate(tenantTag('acme'));
        expect(await runOf(app, path, ann)).to.not.equal(run);
      });
    }

    it('reaches one tenant, however alike their ids are', async () => {
      const app = await givenTenants();
      for (const id of IDS) await runOf(app, '/route/tenant', signIn('a', id));
      for (const [done, id] of IDS.entries()) {
        await app.service.invalidate(tenantTag(id));
        expect(app.service.entries()).to.have.length(IDS.length - done - 1);
      }
    });

    it("ends the edge's hits for all of that tenant's users alone", async () => {
      const app = await givenTenants();
      const round = async () => {
        const answers = [];
        for (const caller of [ann, amy, gus]) {
          const {body, headers} = await visit(app, '/edge/tenant', caller);
          answers.push({...body, atEdge: !headers['x-guarded']});
        }
        return answers;
      };
      const [{run}] = await round();
      const globex = {run: run + 1, tenant: 'globex', atEdge: true};
      const acme = {run, tenant: 'acme', atEdge: true};
      expect(await round()).to.eql([acme, acme, globex]);
      await app.service.invalidate(tenantTag('acme'));
      const fresh = {run: run + 2, tenant: 'acme'};
      expect(await round()).to.containDeepOrdered([fresh, fresh, globex]);
    });
  });

  describe('on two instances with Redis', () => {
    needs('redis');
    let redis: TestServer;
    before(async () => (redis = await startRedis()));
    after(() => redis?.stop());

    for (const path of ['/route/tenant', '/service/tenant', '/edge/tenant']) {
      it(`share ${path} within a tenant, until its purge`, async () => {
        const options = {url: redis.url, namespace: randomUUID(), timeout: 20};
        const [a, b] = [
          await givenTenants(options),
          await givenTenants(options),
        ];
        const braces = signIn('bea', '{acme}');
        const [acme, other] = [
          await runOf(a, path, ann),
          await runOf(a, path, braces),
        ];
        expect(other).to.not.equal(acme);
        for (let round = 0; round < 2; round++) {
          expect(await runOf(b, path, amy)).to.equal(acme);
          expect(await runOf(b, path, braces)).to.equal(other);
        }
        await a.service.invalidate(tenantTag('acme'));
        await waitFor(async () => (await runOf(b, path, amy)) !== acme);
        expect(await runOf(b, path, braces)).to.equal(other);
      });
    }
  });

  it("in one database keep their entries under `track` when another's rows change", async () => {
    const source = new juggler.DataSource({connector: 'memory'});
    // A note's text names its tenant.
    const notes = new DefaultCrudRepository(Note, source);
    await notes.createAll([{text: 'acme'}, {text: 'globex'}]);
    class Routes {
      @cache('1h', BY_TENANT)
      @get('/')
      async ids(@inject(SecurityBindings.USER) user: UserProfile) {
        const own = await notes.find({where: {text: user.tenant}});
        return own.map(note => note.id);
      }
    }
    const {client} = await givenApp(Routes, {
      cache: {tenant, track: true} as never,
      setUp: app => (guard(app), app.bind('datasources.db').to(source)),
    });
    const expectIds = (caller: typeof ann, ids: number[], status: string) =>
      client
        .get('/')
        .set(caller)
        .expect(200, ids)
        .expect('cache-status', status);
    await expectIds(ann, [1], MISS);
    await expectIds(gus, [2], MISS);
    await notes.create({text: 'acme'});
    await expectIds(gus, [2], HIT);
    await expectIds(amy, [1, 3], MISS);
    await expectIds(ann, [1, 3], HIT);
    await notes.updateById(1, {text: 'globex'});
    await expectIds(ann, [3], MISS);
    await expectIds(gus, [1, 2], MISS);
  });

  describe('the warning', () => {
    let warn: sinon.SinonStub;
    beforeEach(() => (warn = sinon.stub(console, 'warn')));
    afterEach(() => warn.restore());

    for (const [name, options] of Object.entries({
      with: {tenant},
      without: {},
    })) {
      it(`comes once for a 'shared' run that is given the principal, ${name} the option`, async () => {
        class Routes {
          @cache('1h', {scope: 'shared'})
          @get('/')
          find(@inject(SecurityBindings.USER) user: UserProfile) {
            return {tenant: user.tenant};
          }
        }
        const app = await givenApp(Routes, {
          cache: options as never,
          setUp: guard,
        });
        for (const page of [1, 1, 2]) await visit(app, `/?page=${page}`, ann);
        expect(warn.args).to.have.length(1);
        expect(warn.args[0].join(' ')).to.match(/Routes\.find.*tenant/s);
      });
    }

    it('does not come for any other run', async () => {
      const app = await givenTenants();
      for (const path of [...TENANT_PATHS, ...OTHER_PATHS]) {
        await visit(app, path, ann);
      }
      expect(warn.args).to.eql([]);
    });
  });

  describe('the start is stopped by', () => {
    const start = async (options: CacheOptions, component: object) => {
      class Routes {
        @cache(60, options)
        @get('/')
        find() {}
      }
      return givenApp(Routes, {cache: component});
    };

    it("scope: 'tenant' without the `tenant` option", async () => {
      await start(BY_TENANT, {tenant});
      await expect(start(BY_TENANT, {})).to.be.rejectedWith(
        /Routes\.find.*tenant/,
      );
    });

    it("scope: 'tenant' with edge: true", () =>
      expect(start({...BY_TENANT, edge: true}, {tenant})).to.be.rejectedWith(
        /Routes\.find.*edge/,
      ));

    it('a `tenant` that is no function', () =>
      expect(start({}, {tenant: 'acme'})).to.be.rejectedWith(
        /tenant.*function/,
      ));

    it("scope: 'tenant' on a singleton", async () => {
      class Rates {
        @cache(60, BY_TENANT)
        find() {}
      }
      const started = givenApp(class Empty {}, {
        cache: {tenant} as never,
        setUp: app => app.service(Rates).inScope(BindingScope.SINGLETON),
      });
      await expect(started).to.be.rejectedWith(/Rates\.find.*singleton/);
    });
  });
});
