import {authenticate} from '@loopback/authentication';
import {Application, inject, intercept, Interceptor} from '@loopback/core';
import {
  get,
  param,
  Request,
  Response,
  RestBindings,
  RestServer,
} from '@loopback/rest';
import {SecurityBindings, securityId, UserProfile} from '@loopback/security';
import {expect, supertest} from '@loopback/testlab';
import {cache} from '../..';
import {HIT, MISS, TestApp, useApps} from '../fixtures/app';
import {as, secure} from '../fixtures/security';

describe('one caller never gets the response of another', () => {
  const givenApp = useApps();
  let runs: number;

  const tenantAsArgument: Interceptor = async (invocation, next) => {
    const request = await invocation.get(RestBindings.Http.REQUEST);
    invocation.args[0] = request.get('x-tenant');
    return next();
  };

  class Routes {
    constructor(
      @inject(RestBindings.Http.REQUEST) private request: Request,
      @inject(RestBindings.Http.RESPONSE) private response: Response,
    ) {}

    @cache()
    @authenticate('header')
    @get('/me')
    me(@inject(SecurityBindings.USER) user: UserProfile): object {
      runs++;
      return {name: user[securityId]};
    }

    @cache()
    @get('/any')
    any(): object {
      return {run: ++runs};
    }

    @cache(60, {scope: 'shared'})
    @get('/shared')
    shared(@param.header.string('X-Unit') unit?: string): object {
      return {unit};
    }

    @cache(60, {vary: ['Accept-Language']})
    @get('/greeting')
    greeting(): string {
      runs++;
      return this.request.get('accept-language') ?? 'none';
    }

    @cache()
    @get('/own-vary')
    ownVary(): string {
      this.response.vary('x-theme');
      return this.request.get('x-theme') ?? 'none';
    }

    @cache(60, {key: (id: number) => id})
    @get('/function/{id}')
    byFunction(@param.path.number('id') id: number): object {
      return {id};
    }

    @cache(60, {key: '{$request.query.q}'})
    @get('/template')
    byTemplate(): object {
      return {};
    }

    @cache(60, {scope: 'shared'})
    @intercept(tenantAsArgument)
    @get('/tenant')
    tenant(@param.query.string('tenant') tenant?: string): object {
      return {tenant};
    }
  }

  beforeEach(() => (runs = 0));

  async function statuses(
    {statusOf}: TestApp,
    ...paths: string[]
  ): Promise<string[]> {
    const all = [];
    for (const path of paths) all.push(await statusOf(path));
    return all;
  }

  it('gives two users their own bodies, and an anonymous caller 401', async () => {
    const {client} = await givenApp(Routes, {setUp: secure});
    for (const name of ['ann', 'bob', 'ann', 'bob']) {
      await client.get('/me').set(as(name)).expect(200, {name});
      await client.get('/me').expect(401);
    }
    expect(runs).to.equal(2);
  });

  for (const header of ['authorization', 'cookie', 'x-api-key', 'x-licence']) {
    it(`tells callers apart by ${header}, and stores only a hash`, async () => {
      const {statusOf, service} = await givenApp(Routes, {
        setUp: app =>
          app.api({
            openapi: '3.0.0',
            info: {title: 'Test', version: '1'},
            paths: {},
            components: {
              securitySchemes: {
                key: {type: 'apiKey', in: 'header', name: 'X-Licence'},
              },
            },
          }),
      });
      const path = '/any?token=secret';
      expect(await statusOf(path, {[header]: 'secret1'})).to.equal(MISS);
      expect(await statusOf(path, {[header]: 'secret2'})).to.equal(MISS);
      expect(await statusOf(path)).to.equal(MISS);
      expect(await statusOf(path, {[header]: 'secret1'})).to.equal(HIT);
      const keys = service.entries().map(({key}) => key);
      expect(keys).to.have.length(3);
      expect(keys.join()).to.not.match(/secret/);
    });
  }

  it("shares under scope 'shared', by declared header parameters", async () => {
    const {client, statusOf} = await givenApp(Routes);
    await statusOf('/shared', {authorization: 'a'});
    expect(await statusOf('/shared', {authorization: 'b'})).to.equal(HIT);
    await client
      .get('/shared')
      .set('x-unit', 'C')
      .expect({unit: 'C'})
      .expect('vary', /x-unit/);
  });

  it("never gives a client another's session cookie", async () => {
    let sessions = 0;
    const {client} = await givenApp(Routes, {
      setUp: app =>
        app.middleware(({response}, next) => {
          response.cookie('sid', `${++sessions}`);
          return next();
        }),
    });
    await client.get('/any').expect('set-cookie', 'sid=1; Path=/');
    await client
      .get('/any')
      .expect('cache-status', HIT)
      .expect('set-cookie', 'sid=2; Path=/');
  });

  it("keeps the order of an object parameter's properties", async () => {
    class Sorted {
      @cache()
      @get('/')
      list(@param.query.object('sort') sort: object) {
        return Object.keys(sort);
      }
    }
    const {client} = await givenApp(Sorted);
    await client.get('/?sort[a]=1&sort[b]=1').expect(['a', 'b']);
    await client.get('/?sort%5Bb%5D=1&sort%5Ba%5D=1').expect(['b', 'a']);
    await client.get('/?sort[b]=1&sort[a]=1').expect(['b', 'a']);
  });

  it('ignores the order of query names, and keeps that of values', async () => {
    const app = await givenApp(Routes);
    const pair = (a: string, b: string): Promise<string[]> =>
      statuses(app, `/any?${a}`, `/any?${b}`);
    expect(await pair('filter[limit]=1', 'filter[limit]=2')).to.eql([
      MISS,
      MISS,
    ]);
    expect(await pair('a=1&b=2', 'b=2&a=1')).to.eql([MISS, HIT]);
    expect(await pair('a=1&a=2', 'a=2&a=1')).to.eql([MISS, MISS]);
    expect(await pair('c=1&%63=2', '%63=2&c=1')).to.eql([MISS, MISS]);
    expect(await pair('d=1%26e=2', 'd=1&e=2')).to.eql([MISS, MISS]);
  });

  it('loads once for each value of a varied header', async () => {
    const {client} = await givenApp(Routes);
    for (const language of ['en', 'fr', '', 'en', 'fr', '']) {
      await client
        .get('/greeting')
        .set(language ? {'accept-language': language} : {})
        .expect(language || 'none')
        .expect('vary', /accept-language/);
    }
    expect(runs).to.equal(3);
  });

  it('honours a Vary that only the method sets', async () => {
    const {client, statusOf} = await givenApp(Routes);
    await client.get('/own-vary').set('x-theme', 'dark').expect('dark');
    await client.get('/own-vary').set('x-theme', 'light').expect('light');
    expect(await statusOf('/own-vary', {'x-theme': 'dark'})).to.equal(HIT);
  });

  it('tells hosts apart', async () => {
    const {statusOf} = await givenApp(Routes);
    expect(await statusOf('/any', {host: 'a.test'})).to.equal(MISS);
    expect(await statusOf('/any', {host: 'A.test'})).to.equal(HIT);
    expect(await statusOf('/any', {host: 'b.test'})).to.equal(MISS);
    expect(await statusOf('/any', {host: 'a.test:1'})).to.equal(MISS);
    const forwarded = {host: 'a.test', 'x-forwarded-host': 'c.test'};
    expect(await statusOf('/any', forwarded)).to.equal(MISS);
  });

  it('tells the servers of one application apart', async () => {
    const {app, client} = await givenApp(Routes, {
      setUp: each =>
        Application.prototype.server.call(each, RestServer, 'admin'),
    });
    const admin = await app.get<RestServer>('servers.admin');
    await client.get('/any').expect({run: 1});
    await supertest(admin.url!).get('/any').expect({run: 2});
    await supertest(admin.url!).get('/any').expect({run: 2});
  });

  it('keys by arguments that an interceptor has changed', async () => {
    const {client} = await givenApp(Routes);
    for (const tenant of ['a', 'b', 'a']) {
      await client.get('/tenant').set('x-tenant', tenant).expect({tenant});
    }
  });

  it('lets `key` stand for path and query, but not for the caller', async () => {
    const app = await givenApp(Routes);
    expect(
      await statuses(app, '/function/1?a=1', '/function/01?a=2', '/function/2'),
    ).to.eql([MISS, HIT, MISS]);
    expect(
      await statuses(app, '/template?q=1', '/template?q=1&a', '/template?q=2'),
    ).to.eql([MISS, HIT, MISS]);
    expect(await app.statusOf('/function/1', {cookie: 'a'})).to.equal(MISS);
  });

  it('runs the method, and reports, when the key finds nothing', async () => {
    const app = await givenApp(Routes);
    expect(await statuses(app, '/template', '/template')).to.eql([MISS, MISS]);
    expect(app.failures[0].message).to.match(/\$request\.query\.q/);
  });
});
