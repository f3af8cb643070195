import {BindingScope, Context, inject, Setter} from '@loopback/core';
import {
  get,
  HttpErrors,
  Request,
  Response,
  RestApplication,
  RestBindings,
} from '@loopback/rest';
import {expect, sinon, supertest} from '@loopback/testlab';
import express from 'express';
import session from 'express-session';
import {once} from 'node:events';
import {cache, CacheOptions, edgeHandler} from '../..';
import {HIT, MISS, useApps} from '../fixtures/app';
import {onRequest, tenant} from '../fixtures/callers';

const {CONTEXT, REQUEST, RESPONSE} = RestBindings.Http;
const idOf = (request: Request) => request.get('x-tenant-id');

describe('a cached route, where the caller is', () => {
  const givenApp = useApps();
  type Loose = Request & Record<string, {id?: string} | undefined>;

  async function expectOwn(
    routes: Function,
    setUp: (app: RestApplication) => unknown,
  ) {
    const {client} = await givenApp(routes as never, {setUp});
    for (const status of [MISS, HIT]) {
      for (const id of ['', 'a', 'b']) {
        await client
          .get('/')
          .set(tenant(id))
          .expect(200, {id})
          .expect('cache-status', status);
      }
    }
  }

  const PLACES: [
    string,
    (c: Context, r: Loose, id: string) => unknown,
    (c: Context, r: Loose) => unknown,
  ][] = [
    [
      'on the context',
      (c, _, id) => Reflect.set(c, 'tenant', id),
      c => Reflect.get(c, 'tenant'),
    ],
    ['in req.client', (_, r, id) => (r.client = {id}), (_, r) => r.client?.id],
    ['in req.domain', (_, r, id) => (r.domain = {id}), (_, r) => r.domain?.id],
    [
      'in a property that cannot be redefined',
      (_, r, id) => Object.defineProperty(r, 'tenant', {value: {id}}),
      (_, r) => r.tenant?.id,
    ],
    [
      "in the response's language",
      (_, r, id) => r.res!.set('content-language', id),
      (_, r) => r.res!.get('content-language'),
    ],
    [
      'on the response',
      (_, r, id) => Reflect.set(r.res!, 'tenant', id),
      (_, r) => Reflect.get(r.res!, 'tenant'),
    ],
    [
      'inherited from another object',
      (_, r, id) => (r.tenant = Object.create({id})),
      (_, r) => r.tenant?.id,
    ],
    [
      'in a field of a list',
      (_, r, id) => (r.tenant = Object.assign(['row'], {id})),
      (_, r) => r.tenant?.id,
    ],
    [
      'in a field of a set',
      (_, r, id) => (r.tenant = Object.assign(new Set(), {id})),
      (_, r) => r.tenant?.id,
    ],
  ];
  for (const [place, write, read] of PLACES) {
    it(`${place}, gives each their own`, () => {
      class Routes {
        @cache()
        @get('/')
        find(
          @inject(CONTEXT) context: Context,
          @inject(REQUEST) request: Loose,
        ) {
          return {id: read(context, request) ?? ''};
        }
      }
      return expectOwn(
        Routes,
        onRequest(
          (context, r) => idOf(r) && write(context, r as Loose, idOf(r)!),
        ),
      );
    });
  }

  class Rows {
    id = '';

    @cache()
    async find() {
      return this.id;
    }
  }

  it("set on the controller's repository, gives each their own", () => {
    class Routes {
      constructor(@inject('services.Rows') readonly rows: Rows) {}

      @cache()
      @get('/')
      async find() {
        return {id: await this.rows.find()};
      }
    }
    return expectOwn(Routes, app => {
      app.service(Rows);
      app.interceptor(
        (context, next) => {
          (context.target as Routes).rows.id = idOf(context.getSync(REQUEST))!;
          return next();
        },
        {global: true},
      );
    });
  });

  it('set on an heir of a cached service, gives each their own', async () => {
    class Routes {
      @get('/')
      find(
        @inject('services.Rows') rows: Rows,
        @inject(REQUEST) request: Request,
      ) {
        const heir: Rows = Object.create(rows);
        heir.id = idOf(request)!;
        return heir.find();
      }
    }
    const {client, skips} = await givenApp(Routes, {
      setUp: app => app.service(Rows),
    });
    for (const id of 'abab') await client.get('/').set(tenant(id)).expect(id);
    expect(skips[0]).to.match(/not made by a binding/);
  });

  describe('in a private field', () => {
    class Reports {
      #id = '';

      use(id: string) {
        this.#id = id;
        return this;
      }

      @cache()
      async find() {
        return this.#id;
      }
    }

    class Fixed {
      readonly #runs = [0];

      @cache()
      async find() {
        return ++this.#runs[0] + Math.random();
      }
    }

    class Routes {
      @get('/')
      find(
        @inject('services.Reports') reports: Reports,
        @inject(REQUEST) request: Request,
      ) {
        return reports.use(idOf(request)!).find();
      }

      @get('/fixed')
      fixed(@inject('services.Fixed') fixed: Fixed) {
        return fixed.find();
      }
    }

    const setUp = (app: RestApplication) =>
      [Reports, Fixed].map(type => app.service<object>(type));

    it('gives each their own, and hits', async () => {
      const {client, service} = await givenApp(Routes, {setUp});
      for (const id of 'abab') await client.get('/').set(tenant(id)).expect(id);
      expect(service.stats()).to.containEql({loads: 2, hits: 2});
    });

    it('is cached once that is ignored', async () => {
      const options = {setUp, cache: {ignore: ['#private']}};
      const {client} = await givenApp(Routes, options);
      for (const id of 'ab') await client.get('/').set(tenant(id)).expect('a');
    });

    it('is cached where only the constructor sets one', async () => {
      const {client} = await givenApp(Routes, {setUp});
      const {text} = await client.get('/fixed');
      await client.get('/fixed').expect(200, text);
    });
  });

  it('behind a Proxy without keys, says so and gives each their own', async () => {
    class Routes {
      @cache()
      @get('/')
      find(@inject('settings') settings: {id: string}) {
        return settings.id;
      }
    }
    const setUp = onRequest((context, request) => {
      const id = idOf(request);
      const read = (_: object, key: unknown) => (key === 'id' ? id : undefined);
      context.bind('settings').to(new Proxy({}, {get: read}));
    });
    const {client, skips} = await givenApp(Routes, {setUp});
    for (const id of 'abab') await client.get('/').set(tenant(id)).expect(id);
    expect(skips[0]).to.match(/binding:settings .* holds a Proxy/);
  });

  it("in a request-scoped instance's closure, says so and keys by the whole request", async () => {
    class Holder {
      label = 'tenant';
      set: (id: string) => void;
      get: () => string;

      constructor() {
        let held = '';
        this.set = id => (held = id);
        this.get = () => held;
      }
    }
    class Routes {
      @cache()
      @get('/')
      find(@inject('holder') holder: Holder) {
        return holder.get();
      }
    }
    const fill = onRequest((context, r) =>
      context.getSync<Holder>('holder').set(idOf(r)!),
    );
    const {client, service} = await givenApp(Routes, {
      setUp: app => [
        app.bind('holder').toClass(Holder).inScope(BindingScope.REQUEST),
        fill(app),
      ],
    });
    const warn = sinon.stub(console, 'warn');
    try {
      for (const id of 'abcabc')
        await client.get('/').set(tenant(id)).expect(id);
    } finally {
      warn.restore();
    }
    expect(service.stats()).to.containEql({loads: 3, hits: 3});
    expect(warn.args).to.match([
      [/by the whole request.*add "field:set" to "ignore"/],
    ]);
  });

  const EDGES: CacheOptions[] = [
    {edge: true},
    {scope: 'shared', edge: {reauthorizeAfter: 30}},
  ];
  for (const options of EDGES) {
    describe(`unseen by ${JSON.stringify(options)}`, () => {
      let checks: number;
      class Routes {
        @cache(60, options)
        @get('/')
        find(@inject(REQUEST) request: Loose) {
          return {id: request.user?.id};
        }
      }
      const guard = onRequest((_, request) => {
        checks++;
        if (!request.user) throw new HttpErrors.Unauthorized();
      });
      const userOf = (request: Request) => {
        const {cookie: id} = request.headers;
        return id ? {id} : undefined;
      };

      async function expectGuarded(
        client: supertest.SuperTest<supertest.Test>,
      ) {
        checks = 0;
        for (const id of 'abab')
          await client.get('/').set('cookie', id).expect({id});
        expect(checks).to.equal(options.edge === true ? 4 : 2);
        await client.get('/').expect(401);
      }

      it('as Express found it ahead of the edge, gives each their own', async () => {
        const {app} = await givenApp(Routes, {setUp: guard});
        const front = express().use((request, _response, next) => {
          if (userOf(request)) (request as Loose).user = userOf(request);
          next();
        }, edgeHandler(app));
        const server = front.listen(0, '127.0.0.1');
        await once(server, 'listening');
        await expectGuarded(supertest(server)).finally(() => server.close());
      });

      it('on the response ahead of the edge, gives each their own', async () => {
        const {app} = await givenApp(Routes, {
          setUp: onRequest((_, request) => {
            request.user = Reflect.get(request.res!, 'user');
          }),
        });
        const front = express().use((request, response, next) => {
          if (userOf(request)) Reflect.set(response, 'user', userOf(request));
          next();
        }, edgeHandler(app));
        const server = front.listen(0, '127.0.0.1');
        await once(server, 'listening');
        const ask = (id: string) =>
          supertest(server).get('/').set('cookie', id);
        try {
          for (const id of ['', '', 'a', 'b', 'a', '']) {
            await ask(id).expect(id ? {id} : {});
          }
        } finally {
          server.close();
        }
      });

      it('as a getter keeps its first answer, gives each their own', async () => {
        const lazily = onRequest((_, request) => {
          let user: object | undefined;
          const read = () => (user ??= userOf(request));
          Object.defineProperty(request, 'user', {
            get: read,
            configurable: true,
          });
        });
        const {client} = await givenApp(Routes, {setUp: lazily});
        for (const id of 'abab')
          await client.get('/').set('cookie', id).expect({id});
        await client.get('/').expect({});
      });
    });
  }
});

describe('a cached route whose run is more than its response', () => {
  const givenApp = useApps();

  it('is not stored when it writes to the session', async () => {
    let made = 0;
    class Routes {
      @cache()
      @get('/')
      find(@inject(REQUEST) request: {session: {token?: string}}) {
        return (request.session.token ??= `token ${++made}`);
      }
    }
    const options = {secret: 's', resave: false, saveUninitialized: false};
    const {client, skips} = await givenApp(Routes, {
      setUp: app =>
        app.expressMiddleware('middleware.session', session(options) as never),
    });
    for (const token of ['token 1', 'token 2'])
      await client.get('/').expect(token);
    expect(skips[0]).to.match(/changes session:token/);
  });

  for (const way of ['binding', 'locals']) {
    it(`is not cached when middleware reads what it left in ${way}`, async () => {
      class Routes {
        @inject.setter('total') set: Setter<number>;

        @cache()
        @get('/')
        find(@inject(RESPONSE) {locals}: Response) {
          if (way === 'binding') this.set(7);
          else locals.total = 7;
          return [1];
        }
      }
      class Other {
        @inject.setter('unread') set: Setter<number>;

        @cache()
        @get('/other')
        find() {
          this.set(1);
          return [2];
        }
      }
      const setUp = (app: RestApplication) => {
        app.controller(Other);
        app.middleware(async (context, next) => ({
          data: await next(),
          total:
            context.getSync('total', {optional: true}) ??
            context.response.locals.total,
        }));
      };
      const {client, skips, statusOf} = await givenApp(Routes, {setUp});
      for (let i = 0; i < 2; i++)
        await client.get('/').expect({data: [1], total: 7});
      expect(skips).to.match([new RegExp(`sets ${way}:total`)]);
      expect([await statusOf('/other'), await statusOf('/other')]).to.eql([
        MISS,
        HIT,
      ]);
    });
  }
});
