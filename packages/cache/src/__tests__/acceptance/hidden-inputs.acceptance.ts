import {Binding, Context, inject} from '@loopback/core';
import {get, param} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {LOOPBACK, startRedis} from '@loopwire/test-support';
import {randomUUID} from 'node:crypto';
import {once} from 'node:events';
import {createServer} from 'node:http';
import {AddressInfo} from 'node:net';
import {cache} from '../..';
import {useApps} from '../fixtures/app';
import {onRequest} from '../fixtures/callers';
import {LEAKS, nameOf} from '../fixtures/hosted/leaks';
import {useHost} from '../fixtures/hosted/use-host';
import {as} from '../fixtures/security';

const APP = require.resolve('../fixtures/hosted/leaky-app');
const PLACES = ['service', 'route', 'shared', 'signed-in-edge', 'public-edge'];

describe('an input that is hard to see', () => {
  const upstream = createServer((request, response) =>
    response.end(request.headers.authorization),
  );
  before(() => once(upstream.listen(0, LOOPBACK), 'listening'));
  after(() => once(upstream.close(), 'close'));

  function useLeakyApps(isOrdinary: boolean) {
    const host = useHost({traced: isOrdinary});
    return (leak: string) => {
      const {port} = upstream.address() as AddressInfo;
      return host(APP, leak, `http://${LOOPBACK}:${port}`, isOrdinary);
    };
  }
  type GivenApp = ReturnType<typeof useLeakyApps>;

  describe('in a bare application', () => {
    itKeepsCallersApart(useLeakyApps(false));
  });

  describe('in an ordinary application', () => {
    const givenApp = useLeakyApps(true);
    itKeepsCallersApart(givenApp);

    // Each page is loaded by the first visitor, and must then hit for the second.
    const PAGES = {
      route: ['ann', 'ann'],
      json: ['ann', 'ann'],
      send: ['ann', 'ann'],
      service: ['ann', 'bob'],
      shared: ['ann', 'bob'],
      'signed-in-edge': ['ann', 'ann'],
      'public-edge': ['', ''],
    };
    for (const leak of [...Object.keys(LEAKS), 'nonce']) {
      if (LEAKS[leak]?.costsHits) continue;
      it(`leaves the hits of methods that do not read ${leak}`, () =>
        expectHits(leak, PAGES));
    }

    it("is not made of a traced method's req.on('close')", () =>
      expectHits('res._tenant', {listening: ['ann', 'ann']}));

    async function expectHits(leak: string, pages: Record<string, string[]>) {
      const {client, report} = await givenApp(leak);
      const headersOf: Record<string, Record<string, string>> = {'': {}};
      for (const name of ['ann', 'bob']) {
        const {headers} = await client.post('/login').set(as(name));
        const [cookie] = headers['set-cookie'][0].split(';');
        headersOf[name] = {...as(name), cookie};
      }
      const visit = (page: string, name: string) =>
        client
          .get(`/catalog/${page}`)
          .set({origin: 'https://shop.example', 'x-request-id': randomUUID()})
          .set(headersOf[name])
          .expect('x-frame-options', 'SAMEORIGIN')
          .expect('access-control-allow-origin', '*')
          .expect(200);
      const missed: string[] = [];
      for (const [page, [first, second]] of Object.entries(pages)) {
        await visit(page, first);
        const warm = await visit(page, first);
        const {body, headers} = await visit(page, second);
        const missedEdge = page.endsWith('edge') && headers['x-chained'];
        if (body.run !== warm.body.run || missedEdge) missed.push(page);
      }
      const {skips, failures, isTraced} = await report();
      expect([...missed, ...new Set(skips), ...failures]).to.eql([]);
      expect(isTraced).to.be.true();
    }
  });

  function itKeepsCallersApart(givenApp: GivenApp): void {
    for (const leak of Object.keys(LEAKS)) {
      it(`gives each caller their own, by ${leak}`, async () => {
        const {client, report} = await givenApp(leak);
        const wrong = new Set<string>();
        for (const place of PLACES) {
          const visit = async (name: string) => {
            const {text} = await client.get(`/${place}`).set(as(name));
            // A route sends what `toJSON()` gives in quotes.
            if (text.replaceAll('"', '') !== name)
              wrong.add(`${name} got ${text} from ${place}`);
          };
          for (const name of ['ann', 'ann', 'bob']) await visit(name);
          await Promise.all(['cat', 'dan', 'ann'].map(visit));
        }
        const {failures} = await report();
        expect([...wrong, ...failures]).to.eql([]);
      });
    }

    it('gives each visitor their own nonce from res.locals', async () => {
      const {client, report} = await givenApp('nonce');
      const nonces = new Set<string>();
      for (let visitor = 0; visitor < 15; visitor++) {
        nonces.add((await client.get('/public-edge').expect(200)).text);
      }
      const {failures} = await report();
      expect([nonces.size, failures]).to.eql([15, []]);
    });
  }
});

describe('a class that is declared for each request', () => {
  const hosts = [useHost(), useHost()];
  let redis: Awaited<ReturnType<typeof startRedis>>;
  before(async () => (redis = await startRedis()));
  after(() => redis.stop());

  async function askEachInstance(path: string) {
    const answers = [];
    for (const [index, name] of ['ann', 'bob'].entries()) {
      const app = require.resolve('../fixtures/hosted/class-app');
      const {client, report} = await hosts[index](app, redis.url);
      const {text, headers} = await client
        .get(path)
        .set({...as(name), host: 'shop.example'});
      answers.push([text, headers['cache-status']]);
      await report();
    }
    return answers;
  }

  it('shares no entry with one of its name in another process', async () => {
    expect(await askEachInstance('/own')).to.eql([
      ['ann', 'loopwire; fwd=miss'],
      ['bob', 'loopwire; fwd=miss'],
    ]);
  });

  it('is unlike an exported class, whose entries processes share', async () => {
    expect(await askEachInstance('/common')).to.eql([
      ['north', 'loopwire; fwd=miss'],
      ['north', 'loopwire; hit'],
    ]);
  });
});

class Greetings {
  constructor(private readonly text: string) {}
  @cache()
  async find() {
    return this.text;
  }
}
export class ForAdmins {
  value = () => new Greetings('admin');
}
export class ForGuests {
  value = () => new Greetings('guest');
}

describe('a provider that middleware picks', () => {
  const givenApp = useApps();

  it('keeps its callers apart from those of another provider', async () => {
    class Routes {
      @get('/')
      find(@inject('services.Greetings') greetings: Greetings) {
        return greetings.find();
      }
    }
    const setUp = onRequest((context, request) =>
      context
        .bind('services.Greetings')
        .toProvider(nameOf(request) === 'ann' ? ForAdmins : ForGuests),
    );
    const {client} = await givenApp(Routes, {setUp});
    await client.get('/').set(as('ann')).expect(200, 'admin');
    await client.get('/').set(as('bob')).expect(200, 'guest');
  });
});

describe('a subclass that is made for each caller', () => {
  const givenApp = useApps();

  class Notes {
    owner = '';
    @cache()
    async find() {
      return this.owner;
    }
  }
  const notesOf = (name: string) =>
    class OwnNotes extends Notes {
      owner = name;
    };
  type Bind = (binding: Binding, name: string, context: Context) => unknown;
  const WAYS: Record<string, Bind> = {
    class: (binding, name) => binding.toClass(notesOf(name)),
    factory: (binding, name) =>
      binding.toDynamicValue(() => new (notesOf(name))()),
    alias: (binding, name, context) =>
      binding.toAlias(context.bind('own').toClass(notesOf(name)).key),
    provider: (binding, name) =>
      binding.toProvider(
        class {
          value() {
            return Object.assign(new Notes(), {owner: name});
          }
        },
      ),
  };

  for (const [way, bind] of Object.entries(WAYS)) {
    it(`keeps callers apart as a service, bound by ${way}`, async () => {
      class Routes {
        @get('/')
        find(@inject('services.Notes') notes: Notes) {
          return notes.find();
        }
      }
      const setUp = onRequest((context, request) =>
        bind(context.bind('services.Notes'), nameOf(request), context),
      );
      const {client, failures} = await givenApp(Routes, {setUp});
      for (const name of ['ann', 'bob'])
        await client.get('/').set(as(name)).expect(200, name);
      expect(failures).to.eql([]);
    });
  }

  it("keeps callers apart when the application's factory makes it", async () => {
    class Routes {
      @get('/')
      find(
        @inject('services.Notes') notes: Notes & {signIn(name: string): void},
        @param.header.string('x-user') name: string,
      ) {
        notes.signIn(name);
        return notes.find();
      }
    }
    const create = () => {
      let owner = '';
      return new (class extends Reader {
        signIn(name: string) {
          owner = name;
        }
        read() {
          return owner;
        }
      })();
    };
    class Reader {
      read() {
        return '';
      }
      @cache()
      async find() {
        return this.read();
      }
    }
    const {client} = await givenApp(Routes, {
      setUp: app => app.bind('services.Notes').toDynamicValue(create),
    });
    for (const name of ['ann', 'bob'])
      await client.get('/').set(as(name)).expect(200, name);
  });

  it('keeps callers apart as a controller', async () => {
    class Routes {
      owner = '';
      @cache(60, {scope: 'shared'})
      @get('/')
      find() {
        return this.owner;
      }
    }
    const setUp = onRequest((context, request) => {
      const name = nameOf(request);
      class OwnRoutes extends Routes {
        owner = name;
      }
      context.bind('controllers.Routes').toClass(OwnRoutes);
    });
    const {client} = await givenApp(Routes, {setUp});
    for (const name of ['ann', 'bob'])
      await client.get('/').set(as(name)).expect(200, name);
  });
});

describe('a call to a service', () => {
  const givenApp = useApps();

  it('is a skip through a proxy of the instance', async () => {
    class Notes {
      owner = '';
      as(owner: string): Notes {
        const trap = (target: Notes, key: string) =>
          key === 'owner' ? owner : Reflect.get(target, key);
        return new Proxy<Notes>(this, {get: trap});
      }
      @cache()
      async find() {
        return this.owner;
      }
    }
    class Routes {}
    const {app, skips} = await givenApp(Routes, {
      setUp: each => each.service(Notes),
    });
    const notes = await app.get<Notes>('services.Notes');
    expect(await notes.as('ann').find()).to.equal('ann');
    expect(await notes.as('bob').find()).to.equal('bob');
    expect(skips[0]).to.match(/not made by a binding/);
  });

  it('is keyed by what a context among its arguments binds', async () => {
    let runs = 0;
    class Notes {
      @cache()
      async find(context: Context) {
        runs++;
        return context.get('tenant');
      }
    }
    class Routes {
      @get('/')
      async all(
        @inject('services.Notes') notes: Notes,
        @inject.context() context: Context,
      ) {
        const found = [];
        for (const child of [new Context(context), new Context()]) {
          for (const tenant of ['north', 'south']) {
            child.bind('tenant').to(tenant);
            found.push(await notes.find(child));
          }
        }
        return found;
      }
    }
    const {client} = await givenApp(Routes, {setUp: app => app.service(Notes)});
    const expected = ['north', 'south', 'north', 'south'];
    await client.get('/').expect(200, expected);
    await client.get('/').expect(200, expected);
    // Only the child of the request's context is compared by its content.
    expect(runs).to.equal(6);
  });

  it("refreshes with the fields of the request's context", async () => {
    let runs = 0;
    class Notes {
      @inject.context() context: Context & {tenant: string};
      @cache(0.001, {staleWhileRevalidate: 60})
      async find() {
        return {tenant: this.context.tenant, run: ++runs};
      }
    }
    class Routes {
      @get('/')
      find(@inject('services.Notes') notes: Notes) {
        return notes.find();
      }
    }
    const {client} = await givenApp(Routes, {
      setUp(app) {
        app.service(Notes);
        onRequest(context => Reflect.set(context, 'tenant', 'north'))(app);
      },
    });
    let body = {tenant: '', run: 0};
    while (body.run < 2) ({body} = await client.get('/').expect(200));
    expect(body.tenant).to.equal('north');
  });

  it('is a skip with an argument that cannot be read whole', async () => {
    class Query {
      readonly table = 'notes';
      #owner: () => string;
      constructor(owner: string) {
        this.#owner = () => owner;
      }
      run() {
        return this.#owner();
      }
    }
    class Notes {
      @cache()
      async find(query: Query) {
        return query.run();
      }
    }
    const owners = ['ann', 'bob'];
    class Routes {
      @get('/')
      next(@inject('services.Notes') notes: Notes) {
        return notes.find(new Query(owners.shift()!));
      }
    }
    const {client, skips} = await givenApp(Routes, {
      setUp: app => app.service(Notes),
    });
    await client.get('/').expect(200, 'ann');
    await client.get('/').expect(200, 'bob');
    expect(skips[0]).to.match(/part of an argument cannot be read/);
  });
});
