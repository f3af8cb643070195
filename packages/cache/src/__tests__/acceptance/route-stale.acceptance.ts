import {authenticate} from '@loopback/authentication';
import {BindingScope, inject} from '@loopback/core';
import {EntityNotFoundError} from '@loopback/repository';
import {get, HttpErrors, Response, RestBindings} from '@loopback/rest';
import {SecurityBindings, securityId, UserProfile} from '@loopback/security';
import {expect} from '@loopback/testlab';
import {deferred, waitFor} from '@loopwire/test-support';
import {once} from 'node:events';
import {cache} from '../..';
import {HIT, MISS, TestApp, useApps, useClock} from '../fixtures/app';
import {rawRequest} from '../fixtures/raw-request';
import {as, secure} from '../fixtures/security';

describe('stale responses and shared loads', () => {
  const givenApp = useApps();
  const pass = useClock();
  let runs: number;
  let arrived: number;
  let during: (response: Response) => unknown;
  let app: TestApp;

  class Routes {
    constructor(
      @inject(RestBindings.Http.RESPONSE) private response: Response,
      @inject('helpers.response') private scoped: Response,
    ) {}

    @cache(100, {staleWhileRevalidate: 1000, tags: 'a'})
    @authenticate('header')
    @get('/swr')
    async swr(
      @inject(SecurityBindings.USER) user: UserProfile,
    ): Promise<object> {
      const run = ++runs;
      await during(this.response);
      this.response.set('x-run', `${run}`);
      this.scoped.set('x-scoped', `${run}`);
      return {run, user: user[securityId]};
    }

    @cache(100, {staleIfError: 1000})
    @get('/sie')
    async sie(): Promise<object> {
      const run = ++runs;
      await during(this.response);
      return {run};
    }

    @cache(100, {staleIfError: 1000, timeout: '20ms'})
    @get('/slow')
    slow(): unknown {
      return during(this.response) ?? 'quick';
    }
  }

  beforeEach(async () => {
    runs = arrived = 0;
    during = () => undefined;
    app = await givenApp(Routes, {
      setUp(each) {
        secure(each);
        each.interceptor((_context, next) => (arrived++, next()), {
          global: true,
        });
        each
          .bind('helpers.response')
          .toAlias(RestBindings.Http.RESPONSE)
          .inScope(BindingScope.REQUEST);
      },
    });
  });

  const swr = (): ReturnType<TestApp['client']['get']> =>
    app.client.get('/swr').set(as('ann'));

  it('refreshes after the request has ended, as the same caller', async () => {
    await swr();
    pass(101);
    const resume = deferred();
    during = () => resume.promise;
    for (let i = 0; i < 2; i++) {
      await swr()
        .expect({run: 1, user: 'ann'})
        .expect('x-run', '1')
        .expect('cache-status', HIT);
    }
    resume.resolve();
    await waitFor(() => swr().expect({run: 2, user: 'ann'}));
    await swr().expect('x-run', '2').expect('x-scoped', '2');
    expect([runs, app.failures]).to.eql([2, []]);
  });

  it("keeps a refresh's headers off the response that set it off", async () => {
    await swr();
    pass(101);
    during = response => response.status(201).cookie('sid', 'refresh');
    const {headers} = await swr().expect(200).expect('x-run', '1');
    expect(headers).to.not.have.property('set-cookie');
  });

  it('reports a failed refresh, and goes on serving', async () => {
    await swr();
    pass(101);
    during = () => Promise.reject(new Error('no database'));
    await swr().expect(200);
    await waitFor(() => app.failures.length);
    await swr().expect(200, {run: 1, user: 'ann'});
  });

  it('serves nothing stale, or from a refresh, after an invalidation', async () => {
    await swr();
    pass(101);
    const resume = deferred();
    during = () => resume.promise;
    await swr();
    await waitFor(() => runs === 2);
    await app.service.invalidate('a');
    during = () => undefined;
    await swr().expect({run: 3, user: 'ann'}).expect('cache-status', MISS);
    resume.resolve();
    await swr().expect({run: 3, user: 'ann'});
  });

  const covered: Record<string, typeof during> = {
    thrown: response => {
      response.set('x-failed', 'yes');
      throw new Error('no database');
    },
    returned: response => response.status(503).set('x-failed', 'yes'),
  };
  for (const [name, fail] of Object.entries(covered)) {
    it(`serves stale in place of a ${name} 5xx, within staleIfError`, async () => {
      await app.client.get('/sie');
      pass(101);
      during = fail;
      const {headers} = await app.client.get('/sie').expect(200, {run: 1});
      expect(headers).to.not.have.property('x-failed');
      pass(1000);
      expect((await app.client.get('/sie')).status).to.be.aboveOrEqual(500);
    });
  }

  it('serves stale in place of a time-out', async () => {
    await app.client.get('/slow');
    pass(101);
    const resume = deferred();
    during = () => resume.promise;
    await app.client.get('/slow').expect(200, 'quick');
    resume.resolve();
  });

  for (const error of [
    new HttpErrors.NotFound(),
    new EntityNotFoundError('Device', 1),
  ]) {
    it(`answers 404 to ${error.constructor.name}, despite staleIfError`, async () => {
      await app.client.get('/sie');
      pass(101);
      during = () => Promise.reject(error);
      await app.client.get('/sie').expect(404);
    });
  }

  async function crowd(work: typeof during): Promise<[number, string][]> {
    during = async response => {
      await waitFor(() => arrived === 10);
      return work(response);
    };
    const all = await Promise.all(
      Array.from({length: 10}, () => app.client.get('/sie')),
    );
    return all.map(({status, headers}) => [
      status,
      String(headers['set-cookie']),
    ]);
  }

  it('runs the method once for concurrent requests', async () => {
    expect(await crowd(() => {})).to.eql(Array(10).fill([200, 'undefined']));
    expect(runs).to.equal(1);
  });

  it('gives a failure to every waiter, and does not keep it', async () => {
    const answers = await crowd(() =>
      Promise.reject(new HttpErrors.BadGateway()),
    );
    expect(answers).to.eql(Array(10).fill([502, 'undefined']));
    during = () => undefined;
    await app.client.get('/sie').expect({run: 2});
  });

  it('gives no waiter the cookie of another', async () => {
    let cookies = 0;
    const answers = await crowd(response =>
      response.cookie('a', `${++cookies}`),
    );
    expect(new Set(answers.map(([, cookie]) => cookie)).size).to.equal(10);
  });

  for (const givesUp of [false, true]) {
    it(`serves waiters when the first client leaves and its method ${givesUp ? 'gives up' : 'goes on'}`, async () => {
      during = async response => {
        if (runs > 1) return;
        await once(response, 'close');
        if (givesUp) throw new Error('aborted');
      };
      const leave = new AbortController();
      const first = rawRequest(`${app.url}/sie`, {signal: leave.signal});
      await waitFor(() => runs === 1);
      const others = [1, 2].map(() =>
        app.client.get('/sie').expect(200).then(),
      );
      await waitFor(() => arrived === 3);
      leave.abort();
      await expect(first).to.be.rejected();
      await Promise.all(others);
      expect(runs > 1).to.equal(givesUp);
    });
  }
});
