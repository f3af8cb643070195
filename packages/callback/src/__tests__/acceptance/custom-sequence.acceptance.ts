import {inject, Provider} from '@loopback/core';
import {
  DefaultSequence,
  get,
  RequestContext,
  RestApplication,
} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import {
  callback,
  CallbackBindings,
  CallbackMetadata,
  CallbackStrategy,
  CheckCallbackFn,
  Packet,
  ResolveCallbackFn,
  resolveTriggerName,
} from '../..';
import {givenApp, givenController, Running} from '../fixtures/application';
import {cleansUp} from '../fixtures/cleanup';

describe('the callback actions and strategy', () => {
  let packets: Packet[];
  let withRequest: boolean;
  cleansUp();
  beforeEach(() => {
    packets = [];
    withRequest = false;
  });

  class OwnSequence extends DefaultSequence {
    @inject(CallbackBindings.CALLBACK_CHECK) check: CheckCallbackFn;
    @inject(CallbackBindings.CALLBACK_RESOLVE) resolve: ResolveCallbackFn;

    async handle({request, response}: RequestContext): Promise<void> {
      const route = this.findRoute(request);
      const args = await this.parseParams(request, route);
      const result = await this.invoke(route, args);
      const found = await this.check(request, response);
      if (found) {
        packets.push(
          await (withRequest
            ? this.resolve(found, request, result)
            : this.resolve(found, result)),
        );
      }
      this.send(response, result);
    }
  }

  class OwnStrategy implements Provider<CallbackStrategy | undefined> {
    @inject(CallbackBindings.METADATA) metadata?: CallbackMetadata;

    value(): CallbackStrategy | undefined {
      if (!this.metadata) return undefined;
      const {name, expression, method, options} = this.metadata;
      return {
        checkCallback: async () => ({
          [expression]: {[method]: {operationId: name}},
        }),
        resolveCallback: async (found, result) => ({
          topic: resolveTriggerName(name, Object.keys(found)[0], {}, result),
          payload: {from: name, own: options?.own},
        }),
      };
    }
  }

  const ownStrategy = (app: RestApplication): unknown =>
    app.bind(CallbackBindings.CALLBACK_STRATEGY).toProvider(OwnStrategy);
  const template = 'things/{$request.path.kind}/{$method}/{$response.body#/id}';

  for (const form of [false, true]) {
    it(`resolves ${form ? 'with' : 'without'} the request, and sends nothing itself`, async () => {
      withRequest = form;
      const {client, service} = await givenSequence([callback('a', template)]);
      await client.post('/things/lamp').send({}).expect(200);
      expect(packets).to.eql([{topic: 'things/lamp/POST/7', payload: {id: 7}}]);
      expect(service.stats().accepted).to.equal(0);
    });
  }

  it('gives a webhook its URL, and skips an absent one', async () => {
    const {client, service} = await givenSequence([
      callback('done', '{$request.body#/url}'),
    ]);
    const url = 'https://receiver.test/a?b';
    await client.post('/things/lamp').send({}).expect(200);
    await client.post('/things/lamp').send({url}).expect(200);
    expect(packets).to.eql([{topic: url, payload: {id: 7, url}}]);
    expect(service.stats().accepted).to.equal(0);
  });

  it('applies when and payload', async () => {
    const options = {when: '$response.body#/on', payload: '$response.body#/id'};
    const {client} = await givenSequence([
      callback('a', 't', 'post', undefined, options),
    ]);
    await client.post('/things/lamp').send({}).expect(200);
    await client.post('/things/lamp').send({on: true}).expect(200);
    expect(packets).to.eql([{topic: 't', payload: 7}]);
  });

  it('delivers the callbacks after the first itself', async () => {
    const {client, published} = await givenSequence([
      callback('a', 'first'),
      callback('b', 'second'),
    ]);
    await client.post('/things/lamp').send({}).expect(200);
    await waitFor(() => published.length);
    expect(packets.map(({topic}) => topic)).to.eql(['first']);
    expect(published).to.eql([['second', {id: 7}]]);
  });

  for (const prepare of [undefined, ownStrategy]) {
    it(`finds nothing on an undecorated route with ${prepare ? 'an own' : 'the default'} strategy`, async () => {
      class Plain {
        @get('/plain') plain(): string {
          return 'plain';
        }
      }
      const {app, client} = await givenSequence([], prepare);
      app.controller(Plain);
      await waitFor(() => client.get('/plain').expect(200));
      expect(packets).to.be.empty();
    });
  }

  it("uses the application's strategy, with its own options", async () => {
    const {client} = await givenSequence(
      [callback('a', 't/{$response.body#/id}', 'post', undefined, {own: 1})],
      ownStrategy,
    );
    await client.post('/things/lamp').send({}).expect(200);
    expect(packets).to.eql([{topic: 't/7', payload: {from: 'a', own: 1}}]);
  });

  it('asks that strategy for each callback under the stock sequence', async () => {
    const controller = givenController([
      callback('a', 'first/{$response.body#/id}'),
      callback('b', 'second'),
    ]);
    const {client, published} = await givenApp(controller, {}, ownStrategy);
    await client.post('/things/lamp').send({}).expect(200);
    await waitFor(() => published.length === 2);
    expect(published).to.eql([
      ['first/7', {from: 'a'}],
      ['second', {from: 'b'}],
    ]);
  });

  it('sends by itself under a sequence that injects no action', async () => {
    const {client, published} = await givenApp(
      givenController([callback('a', template)]),
      {},
      app => app.sequence(DefaultSequence),
    );
    await client.post('/things/lamp').send({}).expect(200);
    await waitFor(() => published.length);
    expect(published).to.eql([['things/lamp/POST/7', {id: 7}]]);
  });

  function givenSequence(
    decorators: MethodDecorator[],
    prepare?: (app: RestApplication) => unknown,
  ): Promise<Running> {
    return givenApp(givenController(decorators), {}, app => {
      app.sequence(OwnSequence);
      prepare?.(app);
    });
  }
});
