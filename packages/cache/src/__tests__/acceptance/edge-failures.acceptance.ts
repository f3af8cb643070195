import {get, HttpErrors} from '@loopback/rest';
import {expect, sinon} from '@loopback/testlab';
import {PreparedResponse} from '@loopwire/core/http';
import {ServerResponse} from 'node:http';
import {cache, CacheComponentOptions, MapStore} from '../..';
import {Admission} from '../../edge/admission';
import {ChainWatch} from '../../edge/chain-watch';
import {Body} from '../../edge/compress';
import {EdgeIndex, Selector} from '../../edge/edge-index';
import {CachedRoutes} from '../../edge/routes';
import {Verdict} from '../../edge/verdict';
import {Reader} from '../../service/reader';
import {TestApp, useApps} from '../fixtures/app';

describe("a failure of the edge's own code", () => {
  const givenApp = useApps();
  const sandbox = sinon.createSandbox();
  const FAULT = new Error('a fault in the edge');
  const ITEMS = Array.from({length: 500}, (_, id) => ({id}));
  let chained: number;
  let isRefused: boolean;

  class Routes {
    @cache(60, {edge: {reauthorizeAfter: 60}})
    @get('/items')
    items(): object {
      return ITEMS;
    }
  }

  function givenEdge(options?: CacheComponentOptions): Promise<TestApp> {
    [chained, isRefused] = [0, false];
    return givenApp(Routes, {
      cache: options,
      setUp: app =>
        app.middleware(({request}, next) => {
          chained++;
          if (isRefused) throw new HttpErrors.Forbidden();
          void request.headers['x-tenant'];
          return next();
        }),
    });
  }

  /** Makes the next call of a method throw. */
  function failOnce<T extends object>(target: T, name: keyof T): void {
    const stub = sandbox.stub(target, name) as sinon.SinonStub;
    stub.callThrough().onFirstCall().throws(FAULT);
  }

  afterEach(() => sandbox.restore());

  const ON_A_HIT: [string, () => void][] = [
    ['finding a slot', () => failOnce(EdgeIndex.prototype, 'find')],
    ['building a key', () => failOnce(Selector.prototype, 'keyOf')],
    ['checking a verdict', () => failOnce(Verdict.prototype, 'isValid')],
    ['compressing', () => failOnce(Body.prototype, 'in')],
    ['sending', () => failOnce(PreparedResponse.prototype, 'send')],
  ];
  for (const [step, fail] of ON_A_HIT) {
    for (const hasStore of [false, true]) {
      it(`lets the chain answer, when ${step}${hasStore ? ' with a store' : ''}`, async () => {
        const {client, failures} = await givenEdge(
          hasStore ? {store: new MapStore()} : undefined,
        );
        await client.get('/items');
        await client.get('/items').set('accept-encoding', 'identity');
        expect(chained).to.equal(1);
        fail();
        await client.get('/items').expect(200, ITEMS);
        expect([chained, failures]).to.eql([2, [FAULT]]);
        await client.get('/items').expect(200, ITEMS);
        expect(chained).to.equal(2);
      });
    }
  }

  const ON_A_MISS: [string, () => void][] = [
    ['matching a URL', () => failOnce(CachedRoutes.prototype, 'mayBeEdgeUrl')],
    ['ending a watch', () => failOnce(ChainWatch.prototype, 'stop')],
    ['noting a read', () => failOnce(ChainWatch.prototype, 'read')],
    ['judging a response', () => failOnce(Admission.prototype, 'refusal')],
    ['keeping a response', () => failOnce(EdgeIndex.prototype, 'add')],
  ];
  for (const [step, fail] of ON_A_MISS) {
    it(`answers and keeps nothing, when ${step}`, async () => {
      const {client, failures, skips} = await givenEdge();
      fail();
      await client.get('/items').expect(200, ITEMS);
      await client.get('/items').expect(200, ITEMS);
      await client.get('/items').expect(200, ITEMS);
      expect([chained, [...new Set(failures)], skips]).to.eql([2, [FAULT], []]);
    });
  }

  it("gives the chain's own status, and counts no hit", async () => {
    const {client, service} = await givenEdge();
    await client.get('/items');
    isRefused = true;
    failOnce(PreparedResponse.prototype, 'send');
    await client.get('/items').expect(403);
    expect(service.stats().hits).to.equal(0);
  });

  it('lets the chain answer, when reading the store', async () => {
    const {client, failures} = await givenEdge({store: new MapStore()});
    await client.get('/items');
    failOnce(Reader.prototype, 'find');
    await client.get('/items').expect(200, ITEMS);
    expect([chained, failures]).to.eql([2, [FAULT]]);
  });

  it('closes the connection if the response had begun', async () => {
    const {client, failures} = await givenEdge();
    await client.get('/items');
    sandbox
      .stub(PreparedResponse.prototype, 'send')
      .callsFake((response: ServerResponse) => {
        response.writeHead(200);
        throw FAULT;
      });
    await expect(client.get('/items')).to.be.rejectedWith(/socket hang up/);
    expect([chained, failures]).to.eql([1, [FAULT]]);
  });
});
