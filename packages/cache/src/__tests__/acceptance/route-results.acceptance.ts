import {intercept, Interceptor} from '@loopback/core';
import {Entity, model, property} from '@loopback/repository';
import {get, HttpErrors, RestBindings, Send} from '@loopback/rest';
import {expect, sinon} from '@loopback/testlab';
import {exchangesOf} from '@loopwire/core/loopback';
import {inspect} from 'node:util';
import {cache} from '../..';
import {HIT, useApps} from '../fixtures/app';

describe('the result of a cached route', () => {
  const givenApp = useApps();
  const LIST = [{id: 1, name: 'marker'}, {id: 2}];
  type List = typeof LIST;
  let around: (result: List) => unknown;
  const outer: Interceptor = async (_invocation, next) =>
    around((await next()) as List) as object;

  @model()
  class Lamp extends Entity {
    @property({id: true}) id: number;
  }

  class Routes {
    @cache()
    @intercept(outer)
    @get('/list')
    list(): List {
      return structuredClone(LIST);
    }

    @cache(60, {model: Lamp})
    @intercept(outer)
    @get('/lamps')
    lamps(): Lamp[] {
      return [Object.assign(new Lamp(), {id: 1})];
    }

    @cache()
    @get('/count')
    count(): object {
      return {count: this.list().length};
    }
  }

  beforeEach(() => (around = result => result));
  afterEach(() => sinon.restore());

  it('is neither parsed nor serialised on a hit', async () => {
    const {client} = await givenApp(Routes, {
      setUp: app => app.middleware(async (_context, next) => next()),
    });
    await client.get('/list');
    const parse = sinon.spy(JSON, 'parse');
    const stringify = sinon.spy(JSON, 'stringify');
    const {body} = await client.get('/list').responseType('blob');
    const texts = [
      ...parse.args.map(([text]) => text),
      ...stringify.returnValues,
    ];
    expect(texts.filter(text => text?.includes('marker'))).to.eql([]);
    expect(JSON.parse(body)).to.eql(LIST);
  });

  const uses: Record<string, (result: List) => unknown> = {
    wraps: result => ({data: result}),
    maps: result => result.map(({id}) => id),
    spreads: result => [...result, Array.isArray(result)],
    mutates: result => ((result[1].id += 10), result),
    appends: result => (result.push({id: 3}), result),
    truncates: result => ((result.length = 1), result),
    overwrites: result => ((result[0] = {id: 9}), result),
    deletes: result => (delete result[0], result),
    freezes: result => Object.freeze(result),
    lists: result => Object.keys(result),
    logs: result => inspect(result.length ? [...result] : []),
  };
  for (const [name, use] of Object.entries(uses)) {
    it(`is the same on each call to an interceptor that ${name} it`, async () => {
      const {client} = await givenApp(Routes);
      const made = use(structuredClone(LIST));
      const text = typeof made === 'string' ? made : JSON.stringify(made);
      // A miss, then hits after a result that was read and one that was not.
      for (const reads of [true, true, false, false, true, false]) {
        around = reads ? use : result => result;
        await client.get('/list').expect(reads ? text : JSON.stringify(LIST));
      }
    });
  }

  it('can be given to structuredClone on each call', async () => {
    around = structuredClone;
    const {client} = await givenApp(Routes);
    for (let i = 0; i < 3; i++) await client.get('/list').expect(200, LIST);
  });

  it('shows its content when logged', async () => {
    const {client} = await givenApp(Routes);
    await client.get('/list');
    around = result => inspect(result);
    await client.get('/list').expect(inspect(LIST));
  });

  it('is the response body to runtime expressions', async () => {
    const seen: unknown[] = [];
    const reader: Interceptor = async (invocation, next) => {
      const result = await next();
      seen.push(exchangesOf(invocation).after(result).response?.body);
      return result;
    };
    const {client} = await givenApp(Routes, {
      setUp: app => app.interceptor(reader, {global: true}),
    });
    for (let i = 0; i < 3; i++) await client.get('/list').expect(LIST);
    expect(seen).to.eql([LIST, LIST, LIST]);
  });

  it('reaches middleware, whose changes reach the client', async () => {
    const {client} = await givenApp(Routes, {
      setUp: app =>
        app.middleware(async (_context, next) => ({data: await next()})),
    });
    for (let i = 0; i < 3; i++) await client.get('/list').expect({data: LIST});
  });

  it("reaches the application's own send", async () => {
    const send: Send = (response, data) => void response.json({data});
    const {client} = await givenApp(Routes, {
      setUp: app => app.bind(RestBindings.SequenceActions.SEND).to(send),
    });
    await client.get('/list').expect({data: LIST});
    await client.get('/list').expect({data: LIST}).expect('cache-status', HIT);
  });

  it('has the ETag of the body that is sent', async () => {
    const {client} = await givenApp(Routes);
    const {etag} = (await client.get('/list')).headers;
    around = result => result.slice(1);
    const changed = await client.get('/list').set('if-none-match', etag);
    expect(changed.status).to.equal(200);
    await client
      .get('/list')
      .set('if-none-match', changed.headers.etag)
      .expect(304);
  });

  it("gives an interceptor's error no ETag", async () => {
    const {client} = await givenApp(Routes);
    await client.get('/list');
    around = () => Promise.reject(new HttpErrors.Forbidden());
    const {headers} = await client
      .get('/list')
      .set('if-none-match', '*')
      .expect(403);
    expect(headers).to.not.have.property('etag');
  });

  it('is revived by `model`', async () => {
    const {client} = await givenApp(Routes);
    around = result => result[0] instanceof Lamp;
    for (let i = 0; i < 2; i++) await client.get('/lamps').expect('true');
  });

  it('is a plain value to another method that calls it', async () => {
    const {client} = await givenApp(Routes);
    await client.get('/list');
    await client.get('/count').expect({count: 2});
    await client.get('/list').expect(LIST);
  });
});
