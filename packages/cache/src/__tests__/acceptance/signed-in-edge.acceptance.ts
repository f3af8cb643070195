import {authenticate} from '@loopback/authentication';
import {authorize} from '@loopback/authorization';
import {inject} from '@loopback/core';
import {
  DefaultSequence,
  get,
  HttpErrors,
  Request,
  RequestContext,
  Response,
  RestApplication,
  RestBindings,
} from '@loopback/rest';
import {SecurityBindings, securityId, UserProfile} from '@loopback/security';
import {expect} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import {sign} from 'jsonwebtoken';
import {cache, CacheBindings, CacheOptions, MapStore} from '../..';
import {edgeOf} from '../../edge/attach';
import {AppOptions, HIT, useApps, useClock} from '../fixtures/app';
import {onRequest} from '../fixtures/callers';
import {rawRequest} from '../fixtures/raw-request';
import {as, secure} from '../fixtures/security';

describe('the edge and its callers', () => {
  const givenApp = useApps();
  const pass = useClock();
  const SIGNED_IN = {edge: {reauthorizeAfter: '30s'}};
  let [runs, chained] = [0, 0];
  let answer: (response: Response) => unknown;

  function givenRoute(
    options: CacheOptions,
    {setUp, ...rest}: AppOptions = {},
  ) {
    class Routes {
      @cache('1h', options)
      @get('/report')
      report(@inject(RestBindings.Http.RESPONSE) response: Response) {
        runs++;
        return answer(response);
      }
    }
    return givenApp(Routes, {
      ...rest,
      setUp(app) {
        onRequest(() => chained++)(app);
        setUp?.(app);
      },
    });
  }

  beforeEach(() => {
    runs = chained = 0;
    answer = () => ({secret: 1});
  });

  type Check = (request: Request) => void;
  const guards: Record<
    string,
    (app: RestApplication, check: Check) => unknown
  > = {
    middleware: (app, check) => onRequest((_, request) => check(request))(app),
    ['a global interceptor']: (app, check) =>
      app.interceptor(
        async (invocation, next) => {
          check(await invocation.get(RestBindings.Http.REQUEST));
          return next();
        },
        {global: true},
      ),
    ['a sequence']: (app, check) =>
      app.sequence(
        class extends DefaultSequence {
          async handle(context: RequestContext) {
            chained++;
            try {
              check(context.request);
            } catch (error) {
              return this.reject(context, error as Error);
            }
            return super.handle(context);
          }
        },
      ),
  };
  for (const [name, install] of Object.entries(guards)) {
    for (const header of ['authorization', 'x-badge']) {
      const givenGuarded = (options: CacheOptions) =>
        givenRoute(options, {
          setUp: app =>
            install(app, request => {
              if (request.get(header) !== 'ok')
                throw new HttpErrors.Unauthorized();
            }),
        });

      it(`edge: true never skips ${name} that reads ${header}`, async () => {
        const {client, skips} = await givenGuarded({edge: true});
        for (let round = 0; round < 2; round++) {
          await client.get('/report').set(header, 'ok').expect(200);
          await client.get('/report').expect(401);
        }
        expect([runs, chained]).to.eql([1, 4]);
        expect(skips[0]).to.match(new RegExp(`${header}.*reauthorizeAfter`));
      });

      it(`a signed-in route skips ${name} only for the same ${header}`, async () => {
        const {client} = await givenGuarded(SIGNED_IN);
        for (let i = 0; i < 3; i++) {
          await client
            .get('/report')
            .set(header, 'ok')
            .expect(200, {secret: 1});
        }
        expect(chained).to.equal(1);
        await client.get('/report').expect(401);
        await client.get('/report').set(header, 'other').expect(401);
      });
    }
  }

  it('gives each viewer of a public route their own, and repeats the anonymous one', async () => {
    const {client} = await givenRoute(
      {edge: true},
      {
        setUp: app =>
          app.interceptor(
            async (invocation, next) => {
              const request = await invocation.get(RestBindings.Http.REQUEST);
              return {
                ...((await next()) as object),
                viewer: request.get('x-user'),
              };
            },
            {global: true},
          ),
      },
    );
    for (const viewer of ['ann', '', 'bob', '', 'ann']) {
      await client
        .get('/report')
        .set(viewer ? as(viewer) : {})
        .expect({secret: 1, ...(viewer && {viewer})});
    }
    expect([runs, chained]).to.eql([1, 4]);
  });

  it('keeps apart the callers that the method of a public route reads', async () => {
    answer = ({req}) => req.get('authorization') ?? 'nobody';
    const {client} = await givenRoute({edge: true});
    for (const name of ['ann', 'bob', 'ann']) {
      await client
        .get('/report')
        .set('authorization', name)
        .expect(name)
        .expect('cache-control', 'private, no-cache');
      await client.get('/report').expect('nobody');
    }
    expect([runs, chained]).to.eql([3, 4]);
  });

  for (const [options, text, expected] of [
    [{edge: true}, 'private', 2],
    [{edge: true}, 'no-store', 2],
    [SIGNED_IN, 'no-store', 2],
    [SIGNED_IN, 'private', 1],
  ] as const) {
    it(`runs the chain ${expected} times for ${text}, with ${JSON.stringify(options)}`, async () => {
      const setUp = onRequest((_, {res}) => res!.set('cache-control', text));
      const {statusOf, skips} = await givenRoute(options, {setUp});
      await statusOf('/report');
      await statusOf('/report');
      expect([chained, skips.length > 0]).to.eql([expected, expected === 2]);
    });
  }

  it('replays to the same address only, where the chain read it', async () => {
    const setUp = onRequest((_, {ip}) => {
      if (ip !== '127.0.0.1') throw new HttpErrors.Forbidden();
    });
    for (const [options, expected] of [
      [SIGNED_IN, 2],
      [{edge: true}, 3],
    ] as const) {
      chained = 0;
      const {url} = await givenRoute(options, {setUp});
      const statuses = [];
      for (const localAddress of ['127.0.0.1', '127.0.0.1', '127.0.0.2']) {
        statuses.push(
          (await rawRequest(`${url}/report`, {localAddress})).status,
        );
      }
      expect([statuses, chained]).to.eql([[200, 200, 403], expected]);
    }
  });

  it('goes by the credentials as sent, where middleware changes them', async () => {
    const setUp = onRequest((_, {headers}) => {
      if (headers.authorization !== 'ok') throw new HttpErrors.Unauthorized();
      delete headers.authorization;
    });
    const {client} = await givenRoute(SIGNED_IN, {setUp});
    await client.get('/report').set('authorization', 'ok').expect(200);
    await client.get('/report').expect(401);
  });

  describe('behind @authenticate and @authorize', () => {
    class Routes {
      @cache('1h', SIGNED_IN)
      @authenticate('header')
      @authorize({allowedRoles: ['admin']})
      @get('/me')
      me(@inject(SecurityBindings.USER) user: UserProfile) {
        runs++;
        return user[securityId];
      }
    }
    let admins: Set<string>;

    function givenSecured(options: AppOptions = {}) {
      admins = new Set(['ann', 'bob']);
      return givenApp(Routes, {
        ...options,
        setUp(app) {
          secure(app, admins);
          onRequest(async (context, request) => {
            chained++;
            const service = await context.get(CacheBindings.SERVICE);
            service.dependOn(`roles:${request.get('x-user')}`);
          })(app);
        },
      });
    }

    it('answers each caller with their own, and refuses others', async () => {
      const {client} = await givenSecured();
      for (const name of ['ann', 'bob', 'ann', 'bob']) {
        await client
          .get('/me')
          .set(as(name))
          .expect(200, name)
          .expect('cache-control', 'private, no-cache');
      }
      expect(chained).to.equal(2);
      await client.get('/me').set(as('eve')).expect(403);
      await client.get('/me').expect(401);
    });

    it('asks the guards again after reauthorizeAfter, and keeps the entry', async () => {
      const {client, statusOf} = await givenSecured();
      await statusOf('/me', as('ann'));
      pass(31);
      expect(await statusOf('/me', as('ann'))).to.equal(HIT);
      await statusOf('/me', as('ann'));
      expect([runs, chained]).to.eql([1, 2]);
      admins.clear();
      pass(31);
      await client.get('/me').set(as('ann')).expect(403);
    });

    it('ends a verdict when what the guards depend on is invalidated', async () => {
      const {client, statusOf, service} = await givenSecured();
      for (const name of ['ann', 'bob']) await statusOf('/me', as(name));
      admins.delete('ann');
      await service.invalidate('roles:ann');
      await client.get('/me').set(as('ann')).expect(403);
      await statusOf('/me', as('bob'));
      expect(chained).to.equal(3);
    });

    it('leaves such a route to the chain on a store that cannot announce that', async () => {
      const store = new MapStore(new Map());
      const {statusOf, skips} = await givenSecured({
        cache: {store, timeout: 30},
      });
      await statusOf('/me', as('ann'));
      expect(await statusOf('/me', as('ann'))).to.equal(HIT);
      expect(chained).to.equal(2);
      expect(skips[0]).to.match(/cannot announce/);
    });

    for (const place of ['authorization', 'cookie', 'query']) {
      it(`ends a verdict when a JWT in ${place} expires`, async () => {
        const {statusOf} = await givenSecured();
        const token = sign({}, 'secret', {expiresIn: 20});
        const ask = () =>
          place === 'query'
            ? statusOf(`/me?token=${token}`, as('ann'))
            : statusOf('/me', {...as('ann'), [place]: `a=${token}`});
        await ask();
        await ask();
        expect(chained).to.equal(1);
        pass(21);
        await ask();
        await ask();
        expect(chained).to.equal(3);
      });
    }

    it('forgets credentials when their verdict ends, with no further request', async () => {
      const {app, statusOf} = await givenSecured();
      await statusOf('/me', as('ann'));
      const {index} = edgeOf(app.restServer)!;
      expect(index.size).to.equal(1);
      pass(31);
      await waitFor(() => index.size === 0);
      expect(index.bytes).to.equal(0);
    });
  });

  it('stays within memory.maxBytes over many callers', async () => {
    answer = () => 'x'.repeat(2000);
    const maxBytes = 50_000;
    const {app, statusOf} = await givenRoute(
      {...SIGNED_IN, scope: 'shared'},
      {
        cache: {memory: {maxBytes}},
        setUp: onRequest((_, request) => request.get('authorization')),
      },
    );
    for (let n = 0; n < 80; n++) {
      await statusOf('/report', {authorization: `${n >> 1}`});
    }
    const {index} = edgeOf(app.restServer)!;
    expect([runs, chained]).to.eql([1, 40]);
    expect(index.size).to.be.within(5, 15);
    expect(index.bytes).to.be.belowOrEqual(maxBytes);
  });

  it('refuses an object without reauthorizeAfter', async () => {
    await expect(givenRoute({edge: {} as never})).to.be.rejectedWith(
      /"edge" needs "reauthorizeAfter"/,
    );
  });
});
