import {
  authenticate,
  AuthenticationComponent,
  registerAuthenticationStrategy,
} from '@loopback/authentication';
import {inject} from '@loopback/core';
import {juggler} from '@loopback/repository';
import {get, HttpErrors, Request} from '@loopback/rest';
import {CrudRestComponent} from '@loopback/rest-crud';
import {SecurityBindings, securityId, UserProfile} from '@loopback/security';
import {createRestAppClient, expect} from '@loopback/testlab';
import {cache, CacheBindings, tenantTag} from '@loopwire/cache';
import {join} from 'node:path';
import {HIT, MISS} from '../acceptance/test-helper';
import {DeviceRepository, ListController, RecipeApplication} from './fixtures';
import {runRecipe} from './recipe';

describe('the recipe', () => {
  let app: RecipeApplication;

  beforeEach(() => void (app = new RecipeApplication()));
  afterEach(() => app.stop());

  it('for tenants in one database shares entries within a tenant', async () => {
    class NameStrategy {
      name = 'jwt';
      async authenticate({headers: {authorization = ''}}: Request) {
        const [id, tenant] = authorization.split('@');
        if (!tenant) throw new HttpErrors.Unauthorized();
        return {[securityId]: id, tenant};
      }
    }
    app.component(AuthenticationComponent);
    registerAuthenticationStrategy(app, NameStrategy);
    await runRecipe('Tenants in one database', {app});
    const client = await app.serve();
    const list = (caller: string, status: string) =>
      client
        .get('/fleet')
        .set('authorization', caller)
        .expect('cache-status', status);

    await list('ann@acme', MISS).expect([]);
    await list('bob@acme', HIT).expect([]);
    await list('ann@globex', MISS).expect([]);
    const devices = await app.getRepository(DeviceRepository);
    const anvil = await devices.create({name: 'Anvil', ownerId: 'acme'});
    await list('bob@acme', MISS).expect([anvil.toJSON()]);
    await list('ann@acme', HIT).expect([anvil.toJSON()]);
    await list('ann@globex', HIT).expect([]);
    await (
      await app.get(CacheBindings.SERVICE)
    ).invalidate(tenantTag('globex'));
    await list('ann@globex', MISS).expect([]);
    await list('ann@acme', HIT);
    await client.get('/fleet').expect(401);
  });

  it('for a database each keeps entries and writes apart', async () => {
    const [acme] = ['acme', 'globex'].map(name => {
      const dataSource = new juggler.DataSource({name, connector: 'memory'});
      app.dataSource(dataSource);
      return new DeviceRepository(dataSource);
    });
    app.controller(ListController);
    await runRecipe('A database for each tenant', {app});
    const client = await app.serve();
    const list = (tenant: string, status: string) =>
      client
        .get('/devices')
        .set('x-tenant', tenant)
        .expect('cache-status', status);

    for (const status of [MISS, HIT]) {
      await list('acme', status).expect([]);
      await list('globex', status).expect([]);
    }
    await acme.create({name: 'Anvil'});
    await list('acme', MISS).expect([{id: 1, name: 'Anvil'}]);
    await list('globex', HIT).expect([]);
    await client.get('/devices').set('x-tenant', 'db').expect(404);
  });

  it('for a custom sequence runs its guard before each hit', async () => {
    const users = new Set(['ann', 'bob']);
    class NameStrategy {
      name = 'name';
      async authenticate({headers: {authorization = ''}}: Request) {
        if (!users.has(authorization)) throw new HttpErrors.Unauthorized();
        return {[securityId]: authorization};
      }
    }
    class MeController {
      @authenticate('name')
      @cache()
      @get('/me')
      me(@inject(SecurityBindings.USER) user: UserProfile) {
        return user[securityId];
      }
    }
    app.component(AuthenticationComponent);
    registerAuthenticationStrategy(app, NameStrategy);
    app.controller(MeController);
    await runRecipe('Guards in a custom sequence', {app});
    const client = await app.serve();
    const me = (name: string) => client.get('/me').set('authorization', name);

    for (const status of [MISS, HIT]) {
      await me('ann').expect(200, 'ann').expect('cache-status', status);
      await me('bob').expect(200, 'bob').expect('cache-status', status);
    }
    await client.get('/me').expect(401);
    users.delete('ann');
    await me('ann').expect(401);
  });

  it('for CrudRestComponent caches each read until a write', async () => {
    app.unbind('repositories.DeviceRepository');
    app.component(CrudRestComponent);
    app.projectRoot = join(__dirname, 'crud');
    await runRecipe('`CrudRestComponent` controllers', {app});
    const client = createRestAppClient(app);
    async function readTwice(path: string, body: object) {
      for (const status of [MISS, HIT]) {
        await client.get(path).expect(200, body).expect('cache-status', status);
      }
    }

    await readTwice('/devices/count', {count: 0});
    await client.post('/devices').send({name: 'Lamp'}).expect(200);
    await readTwice('/devices/count', {count: 1});
    for (const name of ['Fan', 'Kettle']) {
      await client.patch('/devices/1').send({name}).expect(204);
      await readTwice('/devices', [{id: 1, name}]);
      await readTwice('/devices/1', {id: 1, name});
    }
  });

  describe('for testing', () => {
    const HEADING = 'Testing a cached application';

    for (const index of [0, 1]) {
      it(`has a test that passes (${index + 1})`, async () => {
        const tests: (() => Promise<void>)[] = [];
        const collect = (_: string, test: () => Promise<void>) =>
          tests.push(test);
        await runRecipe(HEADING, {app, it: collect});
        expect(tests).to.have.length(2);
        app.controller(ListController);
        await app.serve();
        await tests[index]();
      });
    }

    it('finds a result that changed without a write', async () => {
      const exports = {verifyCache: async (_app: object) => {}};
      let check = () => {};
      const afterEach = (hook: () => void) => (check = hook);
      await runRecipe(HEADING, {exports, afterEach}, 1);
      app.controller(ListController);
      await exports.verifyCache(app);
      await app.start();
      const client = createRestAppClient(app);
      await client.get('/devices').expect(200, []);
      await client.get('/devices').expect(200, []);
      check();
      const devices = await app.getRepository(DeviceRepository);
      devices.modelClass.observe('access', async () => {
        throw Object.assign(new Error('Closed'), {statusCode: 403});
      });
      await client.get('/devices').expect(403);
      expect(check).to.throw(/ListController.find at \[""\]/);
    });

    it('is right that a controller made with `new` is not cached', async () => {
      await app.serve();
      const devices = await app.getRepository(DeviceRepository);
      let runs = 0;
      devices.find = async () => (runs++, []);
      const controller = new ListController(devices);
      await controller.find();
      await controller.find();
      expect(runs).to.equal(2);
    });
  });
});
