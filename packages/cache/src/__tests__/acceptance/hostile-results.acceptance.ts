/* eslint-disable @typescript-eslint/naming-convention -- the keys are the titles of tests */
import {Entity, model, property} from '@loopback/repository';
import {get, RestApplication} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import fc from 'fast-check';
import {cache} from '../..';
import {Classes} from '../../results/result-types';
import {takeApart} from '../../results/result-walk';
import {HIT, useApps} from '../fixtures/app';

function fail(): never {
  throw new Error('unreadable');
}

function nest(levels: number, wrap: (inner: unknown) => unknown): unknown {
  let value: unknown = 1;
  for (let level = 0; level < levels; level++) value = wrap(value);
  return value;
}

function revoked(): object {
  const {proxy, revoke} = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

@model()
class Branch extends Entity {
  @property.array(Object) next: unknown[];
}

const branch = (...next: unknown[]) => Object.assign(new Branch(), {next});
const endless = (): object => ({toJSON: () => [endless(), endless()]});

/** Nothing can keep these, and `JSON.stringify` of them ends at once. */
const UNSTORABLE: Record<string, () => unknown> = {
  'a cycle'() {
    const list: unknown[] = [];
    list.push({list});
    return list;
  },
  'a cycle of models'() {
    const first = branch();
    first.next.push(branch(first));
    return first;
  },
  'three objects whose toJSON refer to each other'() {
    const all: object[] = [0, 1, 2].map(at => ({
      toJSON: () => all.filter((_, other) => other !== at),
    }));
    return all;
  },
  'a toJSON that makes new objects for ever': endless,
  'deep nesting': () => nest(100_000, inner => ({inner})),
  'a getter that throws': () =>
    Object.defineProperty({}, 'a', {get: fail, enumerable: true}),
  'a toJSON that throws': () => ({toJSON: fail}),
  'a Proxy that throws': () => [new Proxy({}, {ownKeys: fail})],
  'a revoked Proxy': () => [revoked()],
};

/** `JSON.stringify` of these takes seconds, or all memory. */
const HUGE: Record<string, () => unknown> = {
  'shared lists': () => nest(60, inner => [inner, inner]),
  'shared objects': () => nest(60, inner => ({a: inner, b: inner})),
  'shared models': () => nest(60, inner => branch(inner, inner)),
  'shared bytes': () => new Array(10_000).fill(Buffer.alloc(1e6)),
  'a sparse list': () => new Array(2 ** 32 - 1),
};

const ODD: Record<string, () => unknown> = {
  'a BigInt': () => 1n,
  'a BigInt in a field': () => ({id: 1n}),
  'no prototype': () => Object.assign(Object.create(null), {id: 1}),
  'no constructor': () => Object.create(Object.create(null)),
  'a field named constructor': () => ({constructor: null, id: 1}),
  'a constructor that is no function': () => Object.create({constructor: 5}),
  'a model without a constructor': () =>
    Object.assign(branch(), {constructor: 5}),
  'a field named __proto__': () => JSON.parse('{"__proto__":{"id":1}}'),
  'a toJSON that gives nothing': () => ({toJSON() {}}),
  'a toJSON that gives itself': () => ({
    id: 1,
    toJSON() {
      return this;
    },
  }),
  'boxed values': () => ({toJSON: () => [Object(1), Object('a')]}),
  'text past the limit': () => ['x'.repeat(200_000)],
};

describe('a result that is hard to keep', () => {
  const givenApp = useApps();
  const config = {memory: {maxEntryBytes: 100_000}};
  let make: () => unknown;
  let made: unknown;

  class Routes {
    @cache()
    @get('/cached')
    cached() {
      return (made = make());
    }

    @get('/twin')
    twin() {
      return (made = make());
    }
  }

  class Source {
    @cache()
    async later() {
      return (made = make());
    }

    @cache()
    now(): unknown {
      return (made = make());
    }
  }

  const around =
    (use: (result: unknown) => unknown) => (app: RestApplication) =>
      app.interceptor(async (_, next) => use(await next()) as object, {
        global: true,
      });

  async function givenSource() {
    const setUp = (app: RestApplication) => app.service(Source);
    const given = await givenApp(Routes, {cache: config, setUp});
    return {...given, source: await given.app.get<Source>('services.Source')};
  }

  for (const [name, result] of Object.entries({...UNSTORABLE, ...ODD})) {
    it(`is sent as without the cache, for ${name}`, async () => {
      make = result;
      for (const setUp of [undefined, around(each => each)]) {
        const {client} = await givenApp(Routes, {cache: config, setUp});
        const ask = async (path: string) => {
          const {status, type, body} = await client
            .get(path)
            .responseType('blob');
          return [status, type, String(body)];
        };
        const expected = await ask('/twin');
        for (let i = 0; i < 2; i++)
          expect(await ask('/cached')).to.eql(expected);
      }
    });
  }

  for (const [name, result] of Object.entries({...UNSTORABLE, ...HUGE})) {
    it(`reaches an interceptor that replaces it, for ${name}`, async () => {
      make = result;
      const setUp = around(each => ({isOwn: each === made}));
      const {client, skips, failures} = await givenApp(Routes, {
        cache: config,
        setUp,
      });
      await client.get('/cached').expect(200, {isOwn: true});
      expect([...skips, ...failures]).to.have.length(1);
    });

    it(`reaches the caller of a service, for ${name}`, async () => {
      make = result;
      const {source, skips, failures} = await givenSource();
      expect((await source.later()) === made).to.be.true();
      expect(source.now() === made).to.be.true();
      expect([...skips, ...failures]).to.have.length(2);
    });
  }

  it('has each getter and toJSON run once', async () => {
    const counts = {getter: 0, toJSON: 0};
    class Price {
      toJSON() {
        counts.toJSON++;
        return {cents: 1};
      }
    }
    make = () => ({
      get total() {
        counts.getter++;
        return [new Price(), branch(branch(new Price()))];
      },
    });
    for (const setUp of [undefined, around(each => each)]) {
      const {statusOf} = await givenApp(Routes, {setUp});
      await statusOf('/cached');
      expect(await statusOf('/cached')).to.equal(HIT);
    }
    await (await givenSource()).source.later();
    expect(counts).to.eql({getter: 3, toJSON: 6});
  });

  it('is read no further than a cycle, or than the limit', async () => {
    let reads = 0;
    const item = {
      get text() {
        reads++;
        return 'x'.repeat(10_000);
      },
    };
    const cycle: unknown[] = [item];
    cycle.push(cycle);
    const {client} = await givenApp(Routes, {
      cache: config,
      setUp: around(() => 'replaced'),
    });
    const {source} = await givenSource();
    for (const [result, expected] of [
      [cycle, 1],
      [new Array(1000).fill(item), 10],
    ]) {
      make = () => result;
      for (const ask of [() => client.get('/cached'), () => source.later()]) {
        reads = 0;
        await ask();
        expect(reads).to.equal(expected);
      }
    }
  });

  it('has the JSON that it would have without the cache', () => {
    const values = fc.anything({
      key: fc.oneof(fc.constantFrom('__proto__', 'toJSON'), fc.string()),
      withDate: true,
      withNullPrototype: true,
      withSparseArray: true,
    });
    const isSame = fc.property(values, value => {
      const result = [
        value,
        branch(value),
        {toJSON: (key: string) => [key, value]},
      ];
      const {json} = takeApart(result, new Classes(), Infinity);
      expect(json).to.equal(JSON.stringify(result));
    });
    fc.assert(isSame, {seed: 7, numRuns: 300});
  });
});
