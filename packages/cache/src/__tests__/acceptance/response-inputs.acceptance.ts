import {inject} from '@loopback/core';
import {get, Response, RestBindings} from '@loopback/rest';
import {expect, supertest} from '@loopback/testlab';
import {randomUUID} from 'node:crypto';
import {once} from 'node:events';
import {createServer} from 'node:http';
import {cache, edgeHandler} from '../..';
import {HIT, useApps} from '../fixtures/app';

describe('what middleware has put on the response', () => {
  const givenApp = useApps();

  const READS: Record<string, (response: Response) => boolean> = {
    get: response => !!response.get('x-plan'),
    hasHeader: response => response.hasHeader('X-Plan'),
    getHeaders: response => 'x-plan' in response.getHeaders(),
    getHeaderNames: response => response.getHeaderNames().includes('x-plan'),
  };
  for (const [way, read] of Object.entries(READS)) {
    it(`is an input when it is read by ${way}`, async () => {
      class Routes {
        @cache(60, {scope: 'shared'})
        @get('/paid')
        isPaid(@inject(RestBindings.Http.RESPONSE) response: Response) {
          return String(read(response));
        }
      }
      const {client} = await givenApp(Routes, {
        setUp: app =>
          app.middleware(({request, response}, next) => {
            response.set('x-request-id', randomUUID());
            if (request.get('x-user') === 'ann') response.set('x-plan', 'pro');
            return next();
          }),
      });
      const ask = (name: string) => client.get('/paid').set('x-user', name);
      await ask('bob').expect('false');
      await ask('ann').expect('true');
      await ask('cat').expect('false').expect('cache-status', HIT);
      await ask('ann').expect('true').expect('cache-status', HIT);
    });
  }

  for (const way of ['header', 'property']) {
    it(`is an input as a ${way} that was set ahead of a mounted edge`, async () => {
      let chained = 0;
      class Routes {
        @cache(60, {edge: {reauthorizeAfter: 60}})
        @get('/')
        plan(@inject(RestBindings.Http.RESPONSE) response: Response) {
          return `${response.get('x-plan') ?? Reflect.get(response, 'plan')}`;
        }
      }
      const {app} = await givenApp(Routes, {
        setUp: each => each.middleware((_, next) => (chained++, next())),
      });
      const handle = edgeHandler(app);
      const server = createServer((request, response) => {
        const plan = request.headers['x-plan'];
        if (plan && way === 'header') response.setHeader('x-plan', plan);
        else if (plan) Object.assign(response, {plan});
        handle(request, response);
      });
      await once(server.listen(0, '127.0.0.1'), 'listening');
      try {
        for (const plan of ['', 'pro', 'team', '', 'pro', 'team']) {
          await supertest(server)
            .get('/')
            .set('x-plan', plan)
            .expect(plan || 'undefined');
        }
        expect(chained).to.equal(3);
      } finally {
        await once(server.close(), 'close');
      }
    });
  }

  it('is a skip when the method sends through a wrapper of res.json', async () => {
    class Routes {
      @cache()
      @get('/sent')
      sent(@inject(RestBindings.Http.RESPONSE) response: Response) {
        return response.json({salary: 9});
      }

      @cache()
      @get('/returned')
      returned(@inject(RestBindings.Http.RESPONSE) _response: Response) {
        return {};
      }
    }
    const {client, skips, statusOf} = await givenApp(Routes, {
      setUp: app =>
        app.middleware(({request, response}, next) => {
          const isAdmin = request.get('x-user') === 'ann';
          const json = response.json.bind(response);
          response.json = body => json(isAdmin ? body : {});
          return next();
        }),
    });
    await client.get('/sent').set('x-user', 'ann').expect({salary: 9});
    await client.get('/sent').set('x-user', 'bob').expect({});
    expect(skips[0]).to.match(/add "responseField:json" to "ignore"/);
    await statusOf('/returned');
    expect(await statusOf('/returned')).to.equal(HIT);
  });

  it('is not repeated by the edge when an interceptor prints it', async () => {
    class Routes {
      @cache(60, {edge: true})
      @get('/page')
      page() {
        return 'page';
      }
    }
    const {client, skips} = await givenApp(Routes, {
      setUp(app) {
        app.middleware(({response}, next) => {
          response.locals.nonce = randomUUID();
          return next();
        });
        app.interceptor(
          async (context, next) => {
            const {locals} = await context.get(RestBindings.Http.RESPONSE);
            return `${await next()} ${locals.nonce}`;
          },
          {global: true},
        );
      },
    });
    const pages = new Set<string>();
    for (let visitor = 0; visitor < 5; visitor++) {
      pages.add((await client.get('/page').expect(200)).text);
    }
    expect(pages.size).to.equal(5);
    expect(skips.join()).to.match(/makes its body differ on each request/);
  });
});
