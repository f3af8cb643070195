import {BindingScope, Context, inject} from '@loopback/core';
import {get, RestApplication, RestBindings} from '@loopback/rest';
import {Client, createClientForHandler, expect} from '@loopback/testlab';
import {cache} from '../..';
import {useApps} from '../fixtures/app';

describe('a request-scoped value that the cache did not see being made', () => {
  const givenApp = useApps();

  class Tenants {
    @cache(60)
    @get('/tenant')
    async read(@inject.context() context: Context): Promise<object> {
      return {tenant: await context.get('tenant')};
    }
  }

  const tenantOf = (context: Context): unknown =>
    context.getSync(RestBindings.Http.REQUEST).headers['x-tenant'];

  const bindTenant = (app: RestApplication, make = tenantOf) =>
    app
      .bind('tenant')
      .toDynamicValue(({context}) => make(context))
      .inScope(BindingScope.REQUEST);

  const inMiddleware = (
    app: RestApplication,
    work: (context: Context) => unknown,
  ) => app.middleware((context, next) => (work(context), next()));

  async function expectOwnResponses(client: Client): Promise<void> {
    for (const tenant of ['a', 'b', 'a', 'b']) {
      await client.get('/tenant').set('x-tenant', tenant).expect({tenant});
    }
  }

  it('is not shared when other code has gone around the hook', async () => {
    const {client, skips} = await givenApp(Tenants, {
      setUp(app) {
        const binding = bindTenant(app);
        inMiddleware(app, http => binding['_cacheValue'](http, tenantOf(http)));
      },
    });
    await expectOwnResponses(client);
    expect(skips[0]).to.match(/binding:tenant .* was made unobserved/);
  });

  it('is not shared while it is still being made', async () => {
    let finish: () => void;
    class Waiting {
      @cache(60)
      @get('/tenant')
      async read(@inject.getter('tenant') getTenant: () => Promise<string>) {
        const tenant = getTenant();
        finish();
        return {tenant: await tenant};
      }
    }
    const {client} = await givenApp(Waiting, {
      setUp(app) {
        bindTenant(app, context => {
          const tenant = tenantOf(context);
          return new Promise(resolve => (finish = () => resolve(tenant)));
        });
        inMiddleware(app, http => void http.get('tenant'));
      },
    });
    await expectOwnResponses(client);
  });

  it('is recorded anew after `refresh`', async () => {
    const {client} = await givenApp(Tenants, {
      setUp(app) {
        let isKnown = false;
        const binding = bindTenant(app, http => isKnown && tenantOf(http));
        inMiddleware(app, http => {
          for (isKnown of [false, true]) {
            binding.refresh(http);
            http.getSync('tenant');
          }
        });
      },
    });
    await expectOwnResponses(client);
  });

  it('is not shared by an application that has stopped', async () => {
    class Filled {
      tenant: unknown;

      @cache(60)
      @get('/tenant')
      read(): object {
        return {tenant: this.tenant};
      }
    }
    const {app} = await givenApp(Filled, {
      setUp: it =>
        it.interceptor(
          (invocation, next) => {
            (invocation.target as Filled).tenant = tenantOf(invocation);
            return next();
          },
          {global: true},
        ),
    });
    await app.stop();
    await expectOwnResponses(createClientForHandler(app.requestHandler));
  });
});
