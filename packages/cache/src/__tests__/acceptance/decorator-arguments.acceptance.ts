import {authenticate, AuthenticationBindings} from '@loopback/authentication';
import {AuthorizationBindings, authorize} from '@loopback/authorization';
import {
  Application,
  BindingScope,
  Constructor,
  intercept,
} from '@loopback/core';
import {get, RestApplication} from '@loopback/rest';
import {expect, supertest} from '@loopback/testlab';
import {cache, CacheBindings, CacheComponent, getCacheMetadata} from '../..';
import {buildApp, useApps} from '../fixtures/app';
import {secure} from '../fixtures/security';

describe('the arguments of the decorators', () => {
  const givenApp = useApps();

  function givenRoutes(...decorators: Function[]): Constructor<object> {
    const all: MethodDecorator = (...args) =>
      decorators.forEach(each => each(...args));
    class Routes {
      @all
      @get('/a')
      find(): number {
        return 1;
      }
    }
    return Routes;
  }

  const edge = (): MethodDecorator => cache(60, {edge: true});
  const refused: [RegExp, ...Function[]][] = [
    [/"ttl" must be a duration/, cache('soon')],
    [/"ttl" must be a duration/, cache(-1)],
    [/"tag" is unknown/, cache(60, {tag: 'a'})],
    [/"scope" must be one of/, cache(60, {scope: 'all' as 'user'})],
    [/"vary\[0\]" must be the name/, cache(60, {vary: ['a b']})],
    [/"cacheControl" must be/, cache(60, {cacheControl: 'a\r\nb: c'})],
    [/"staleIfError" must be/, cache(60, {staleIfError: 'long'})],
    [/"key" cannot read the response/, cache(60, {key: '$statusCode'})],
    [/is not closed/, cache(60, {tags: 'a:{$request.path.id'})],
    [/"tags" needs a tag/, cache.invalidate()],
    [/"tags\[0\]" must be text/, cache.invalidate(' ')],
    [/cannot go with scope 'user'/, cache(60, {edge: true, scope: 'user'})],
    [/skip the route's authentication/, edge(), authenticate('header')],
    [/skip the route's authorization/, edge(), authorize({scopes: ['a']})],
    [/skip the route's @intercept/, edge(), intercept((_, next) => next())],
  ];
  for (const [message, ...decorators] of refused) {
    it(`stops the start: ${message.source}`, async () => {
      const app = buildApp(givenRoutes(...decorators), {setUp: secure});
      const error = await app.start().catch(each => each);
      expect(error.message)
        .to.match(message)
        .and.match(/Routes\.find/);
      expect(app.restServer.listening).to.be.false();
    });
  }

  for (const [component, defaultMetadata, skip] of [
    [
      AuthenticationBindings.COMPONENT.key,
      [{strategy: 'header'}],
      authenticate.skip(),
    ],
    [AuthorizationBindings.COMPONENT.key, {scopes: ['a']}, authorize.skip()],
  ] as const) {
    it(`refuses edge under the default metadata of ${component}, unless skipped`, async () => {
      const setUp = (app: RestApplication): void => {
        secure(app);
        app.configure(component).to({defaultMetadata});
      };
      await expect(givenApp(givenRoutes(edge()), {setUp})).to.be.rejectedWith(
        /"edge" would skip/,
      );
      const {client} = await givenApp(givenRoutes(edge(), skip), {setUp});
      await client.get('/a').expect(200);
    });
  }

  it('refuses edge under a guard on the class', async () => {
    const routes = givenRoutes(edge());
    authenticate('header')(routes);
    await expect(givenApp(routes, {setUp: secure})).to.be.rejectedWith(
      /authentication/,
    );
  });

  for (const [message, decorator] of [
    [/"vary" is for routes only/, cache(60, {vary: 'a'})],
    [/"tags" reads the request/, cache.invalidate('{$request.path.id}')],
    [/cannot be 'user' on a singleton/, cache(60, {scope: 'user'})],
  ] as const) {
    it(`stops the start for a service: ${message.source}`, async () => {
      class Prices {
        @decorator
        quote(): void {}
      }
      const app = new Application();
      app.component(CacheComponent);
      app.service(Prices).inScope(BindingScope.SINGLETON);
      const error = await app.start().catch(each => each);
      expect(error.message)
        .to.match(message)
        .and.match(/Prices\.quote/);
    });
  }

  it('refuses a static method', async () => {
    class Routes {
      @cache()
      static find(): void {}
    }
    await expect(givenApp(Routes)).to.be.rejectedWith(/Routes\.find: a static/);
  });

  it('refuses an unknown option of the component', async () => {
    const app = buildApp(givenRoutes(), {cache: {uri: 'a'} as {}});
    await expect(app.start()).to.be.rejectedWith(/"uri" is unknown/);
  });

  it('passes unknown options to a strategy bound before the component', async () => {
    const app = new RestApplication({rest: {host: '127.0.0.1', port: 0}});
    app.bind(CacheBindings.CACHE_STRATEGY).toDynamicValue(({context}) => ({
      check: async () => ({
        id: '',
        ttl: 1,
        data: await context.get(CacheBindings.METADATA),
      }),
      set: async () => {},
    }));
    app.component(CacheComponent);
    app.controller(givenRoutes(cache(5, {region: 'eu'})));
    await app.start();
    const {body} = await supertest(app.restServer.url!).get('/a');
    await app.stop();
    expect(body).to.eql({ttl: 5, options: {region: 'eu'}});
  });

  it('gives the ttl in seconds as metadata', () => {
    const ttlOf = (decorator: MethodDecorator): unknown =>
      getCacheMetadata(givenRoutes(decorator), 'find')?.ttl;
    const given = [
      cache(),
      cache(0),
      cache('30'),
      cache('250ms'),
      cache('1 Hour'),
    ];
    expect(given.map(ttlOf)).to.eql([60, 0, 30, 0.25, 3600]);
    expect(getCacheMetadata(givenRoutes(), 'find')).to.be.undefined();
  });

  it('does nothing without the component', async () => {
    const app = new RestApplication({rest: {host: '127.0.0.1', port: 0}});
    app.controller(givenRoutes(cache(), cache.invalidate('a')));
    await app.start();
    const {headers, text} = await supertest(app.restServer.url!).get('/a');
    await app.stop();
    expect([text, headers['cache-status']]).to.eql(['1', undefined]);
  });
});
