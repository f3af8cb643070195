import {authenticate} from '@loopback/authentication';
import {authorize} from '@loopback/authorization';
import {BindingScope, Constructor, inject, service} from '@loopback/core';
import {api, get, param, patch, Response, RestBindings} from '@loopback/rest';
import {SecurityBindings, securityId, UserProfile} from '@loopback/security';
import {expect} from '@loopback/testlab';
import {cache} from '../..';
import {buildApp, HIT, MISS, useApps} from '../fixtures/app';
import {as, secure} from '../fixtures/security';

describe('decorators on inherited and generated classes', () => {
  const givenApp = useApps();

  class Devices {
    @cache(60, {tags: 'Device:{$request.path.id}'})
    @get('/devices/{id}')
    find(@param.path.number('id') id: number): object {
      return {id};
    }

    @cache.invalidate('Device:{$request.path.id}')
    @patch('/devices/{id}')
    async update(@param.path.number('id') _id: number): Promise<void> {}
  }
  class Inherits extends Devices {}
  class Overrides extends Devices {
    async update(id: number): Promise<void> {
      await Promise.resolve();
      await super.update(id);
    }
  }

  for (const controller of [Inherits, Overrides]) {
    for (const scope of [BindingScope.TRANSIENT, BindingScope.SINGLETON]) {
      it(`invalidates one tag from a ${scope} class that ${controller.name.toLowerCase()}`, async () => {
        const {client, statusOf, failures} = await givenApp(controller, {
          rest: {basePath: '/api'},
          setUp: app =>
            app.getBinding(`controllers.${controller.name}`).inScope(scope),
        });
        await statusOf('/api/devices/1');
        await statusOf('/api/devices/2');
        await client.patch('/api/devices/01').expect(204);
        expect(await statusOf('/api/devices/1')).to.equal(MISS);
        expect(await statusOf('/api/devices/2')).to.equal(HIT);
        expect(failures).to.be.empty();
      });
    }
  }

  it('invalidates by the arguments that an override gives to super', async () => {
    class Base {
      @cache.invalidate((id: number) => `Device:${id}`)
      @patch('/devices/{id}')
      async update(@param.path.number('id') _id: number): Promise<void> {}
    }
    class Routes extends Base {
      update(id: number): Promise<void> {
        return super.update(id + 1);
      }
    }
    const {client, service: cached} = await givenApp(Routes);
    await cached.set('key', 1, {tags: 'Device:2'});
    await client.patch('/devices/1').expect(204);
    expect(await cached.has('key')).to.be.false();
  });

  it('runs the guards that only the subclass has', async () => {
    @authenticate('header')
    @authorize({allowedRoles: ['admin']})
    class Guarded extends Devices {}
    const {client, statusOf} = await givenApp(Guarded, {setUp: secure});
    await statusOf('/devices/1', as('ann'));
    expect(await statusOf('/devices/1', as('ann'))).to.equal(HIT);
    await client.get('/devices/1').set(as('bob')).expect(403);
    await client.get('/devices/1').expect(401);
  });

  it('keeps users apart where only the subclass injects the user', async () => {
    abstract class Greeter {
      abstract readonly user: UserProfile;

      @cache()
      async greet(): Promise<string> {
        return `Hello ${this.user[securityId]}`;
      }
    }
    class UserGreeter extends Greeter {
      constructor(@inject(SecurityBindings.USER) readonly user: UserProfile) {
        super();
      }
    }
    class Routes {
      @authenticate('header')
      @get('/hello')
      hello(@service(UserGreeter) greeter: Greeter): Promise<string> {
        return greeter.greet();
      }
    }
    const {client} = await givenApp(Routes, {
      setUp(app) {
        secure(app);
        app.service(UserGreeter);
      },
    });
    await client.get('/hello').set(as('ann')).expect('Hello ann');
    await client.get('/hello').set(as('bob')).expect('Hello bob');
  });

  it('keeps users apart where only the subclass declares the route', async () => {
    class Base {
      @cache()
      async me(
        @inject(RestBindings.Http.RESPONSE) response: Response,
      ): Promise<string> {
        return String(response.req.headers.authorization);
      }
    }
    @api({paths: {'/me': {get: {'x-operation-name': 'me', responses: {}}}}})
    class Routes extends Base {}
    const {client, failures} = await givenApp(Routes);
    await client.get('/me').set('authorization', 'ann').expect('ann');
    await client.get('/me').set('authorization', 'bob').expect('bob');
    expect(failures).to.be.empty();
  });

  it('keeps apart generated controllers with one name and `key`', async () => {
    const controllerFor = (name: string): Constructor<object> => {
      class Crud {
        @cache(60, {key: '{$request.path.id}'})
        @get(`/${name}/{id}`)
        find(): string {
          return name;
        }
      }
      return Crud;
    };
    const {client} = await givenApp(controllerFor('users'), {
      setUp: app => app.controller(controllerFor('orders'), 'Orders'),
    });
    await client.get('/users/1').expect('users');
    await client.get('/orders/1').expect('orders');
  });

  it('keeps apart the overrides of mixins with one name', async () => {
    class Base {
      async count(): Promise<number> {
        return 0;
      }
    }
    const mix = (parent: typeof Base): typeof Base => {
      class Mixed extends parent {
        @cache(60, {timeout: 5})
        async count(): Promise<number> {
          return (await super.count()) + 1;
        }
      }
      return Mixed;
    };
    const {app} = await givenApp(Devices, {
      setUp: each => each.service(mix(mix(Base)), 'Counter'),
    });
    const counter = await app.get<Base>('services.Counter');
    expect(await counter.count()).to.equal(2);
  });

  for (const describes of [true, false]) {
    it(`is applied as a plain function, ${describes ? 'with' : 'without'} a descriptor`, async () => {
      let runs = 0;
      class Counter {
        next(): number {
          return ++runs;
        }
      }
      const {prototype} = Counter;
      const descriptor = Object.getOwnPropertyDescriptor(prototype, 'next');
      (cache() as Function)(
        prototype,
        'next',
        describes ? descriptor : undefined,
      );
      const {app} = await givenApp(Devices, {
        setUp: each => each.service(Counter),
      });
      const counter = await app.get<Counter>('services.Counter');
      expect([counter.next(), counter.next()]).to.eql([1, 1]);
      expect(Object.keys(prototype)).to.be.empty();
    });
  }

  it('is applied as a plain function to a route that is inherited', async () => {
    class Generated {
      @get('/list')
      list(): number[] {
        return [1];
      }
    }
    class Routes extends Generated {}
    (cache() as Function)(Routes.prototype, 'list');
    const {statusOf} = await givenApp(Routes);
    expect([await statusOf('/list'), await statusOf('/list')]).to.eql([
      MISS,
      HIT,
    ]);
  });

  it('stops the start when it is put on a class', async () => {
    class Routes {}
    (cache() as Function)(Routes);
    await expect(buildApp(Routes).start()).to.be.rejectedWith(
      /Routes: .*on methods, not on a class/,
    );
  });
});
