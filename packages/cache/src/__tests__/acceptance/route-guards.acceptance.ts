import {authenticate} from '@loopback/authentication';
import {authorize} from '@loopback/authorization';
import {intercept, Interceptor} from '@loopback/core';
import {get} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {cache} from '../..';
import {HIT, useApps} from '../fixtures/app';
import {as, secure} from '../fixtures/security';

function permutations<T>(items: T[]): T[][] {
  if (items.length < 2) return [items];
  return items.flatMap(item =>
    permutations(items.filter(other => other !== item)).map(rest => [
      item,
      ...rest,
    ]),
  );
}

describe('guards run before the cache', () => {
  const givenApp = useApps();
  let trace: string[];
  const tracing =
    (name: string): Interceptor =>
    (_invocation, next) => {
      trace.push(name);
      return next();
    };
  const decorators: Record<string, () => MethodDecorator> = {
    cache: () => cache(60, {scope: 'shared'}),
    authenticate: () => authenticate('header') as MethodDecorator,
    authorize: () => authorize({allowedRoles: ['admin']}) as MethodDecorator,
    intercept: () => intercept(tracing('method')) as MethodDecorator,
  };

  beforeEach(() => (trace = []));

  for (const order of permutations(Object.keys(decorators))) {
    it(`with @${order.join(' @')}`, async () => {
      const [a, b, c, d] = order.map(name => decorators[name]());
      @intercept(tracing('class'))
      class Routes {
        @a
        @b
        @c
        @d
        @get('/report')
        report(): object {
          trace.push('body');
          return {secret: 1};
        }
      }
      const admins = new Set(['ann']);
      const {client, statusOf} = await givenApp(Routes, {
        setUp(app) {
          secure(app, admins);
          app.interceptor(tracing('global'), {global: true, group: 'zzz'});
        },
      });
      await statusOf('/report', as('ann'));
      expect(trace.splice(0)).to.eql(['global', 'class', 'method', 'body']);
      expect(await statusOf('/report', as('ann'))).to.equal(HIT);
      expect(trace).to.eql(['global', 'class', 'method']);
      await client.get('/report').set(as('bob')).expect(403);
      await client.get('/report').expect(401);
      admins.clear();
      await client
        .get('/report')
        .set(as('ann'))
        .set('if-none-match', '*')
        .expect(403);
    });
  }

  it('in a subclass that overrides the method and its interceptors', async () => {
    class Base {
      @cache()
      @get('/report')
      report(): string {
        return 'base';
      }
    }
    class Routes extends Base {
      @intercept(tracing('method'))
      report(): string {
        trace.push('body');
        return `${super.report()} and more`;
      }
    }
    const {client} = await givenApp(Routes);
    await client.get('/report').expect('base and more');
    await client.get('/report').expect('base and more');
    expect(trace).to.eql(['method', 'body', 'method']);
  });
});
