import {Context, inject, Interceptor} from '@loopback/core';
import {Entity, model, property} from '@loopback/repository';
import {
  del,
  HttpErrors,
  param,
  post,
  requestBody,
  Response,
  RestApplication,
  RestBindings,
} from '@loopback/rest';
import {createRestAppClient, expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {deferred, waitFor} from '@loopwire/test-support';
import {once} from 'node:events';
import {request} from 'node:http';
import {getPubSubMetadata, publish, PubSubErrorCodes} from '../..';
import {payloadsOf, useApps} from '../fixtures/application';
import {itRefusesAtStart} from '../fixtures/refusals';

@model({settings: {hiddenProperties: ['secret']}})
class Device extends Entity {
  @property({id: true}) id: string;
  @property() secret: string;
}

class DeviceController {
  @publish('devices/{$response.body#/id}/created')
  @post('/devices')
  create(@requestBody() {id}: {id: string}) {
    if (id === 'taken') throw new HttpErrors.Conflict();
    return Object.assign(new Device(), {id, secret: 's3cret'});
  }

  @publish('devices/{$request.path.id}/removed', {
    id: '{$request.path.id}',
    notes: ['by {$method}: {$statusCode}', '{"literal": "$5"}', 1, null],
  })
  @publish('audit', '$request.path.id', {headers: {kind: 'removal'}})
  @del('/devices/{id}')
  remove(@param.path.number('id') id: number) {}

  @publish('refused')
  @post('/refused')
  refuse(@inject(RestBindings.Http.RESPONSE) response: Response) {
    response.status(422);
    return {reason: 'no'};
  }

  @publish('orders', undefined, {required: true})
  @post('/orders')
  order() {
    return [1, 2];
  }
}

describe('@publish', () => {
  const {givenRunningApp} = useApps();
  const controllers = [DeviceController];

  it('publishes the body that the caller receives', async () => {
    const {client, collect} = await givenRunningApp({controllers});
    const messages = await collect('#');
    await client.post('/devices').send({id: 'a'}).expect(200, {id: 'a'});
    await waitFor(() => messages.length);
    expect(messages).to.have.length(1);
    expect(messages[0].topic).to.equal('devices/a/created');
    expect(messages[0].payload).to.eql({id: 'a'});
  });

  it('keeps a value within one level of the topic', async () => {
    const {client, collect} = await givenRunningApp({controllers});
    const messages = await collect('devices/{id}/created');
    await client.post('/devices').send({id: 'a/+/#% é\n'}).expect(200);
    await waitFor(() => messages.length);
    expect(messages[0].params.id).to.equal('a/+/#% é\n');
  });

  it('publishes nothing after an error or an error status', async () => {
    const {client, collect} = await givenRunningApp({controllers});
    const messages = await collect('#');
    await client.post('/devices').send({id: 'taken'}).expect(409);
    await client.post('/refused').expect(422);
    await client.post('/orders').expect(200);
    await waitFor(() => messages.length);
    expect(payloadsOf(messages)).to.eql([[1, 2]]);
  });

  it('waits for outer interceptors, and takes their result', async () => {
    const outer: Interceptor = async ({args}, next) => {
      const {id} = (await next()) as Device;
      if (args[0].id === 'rolled-back') throw new Error('commit failed');
      return {id, redacted: true};
    };
    const {client, collect} = await givenRunningApp({
      controllers,
      prepare: app => app.interceptor(outer, {global: true}),
    });
    const messages = await collect('#');
    await client.post('/devices').send({id: 'rolled-back'}).expect(500);
    await client.post('/devices').send({id: 'a'}).expect(200);
    await waitFor(() => messages.length);
    expect(payloadsOf(messages)).to.eql([{id: 'a', redacted: true}]);
  });

  it('publishes nothing when middleware fails the call after next()', async () => {
    const {client, collect} = await givenRunningApp({
      controllers,
      prepare: app =>
        app.middleware(async (context, next) => {
          const result = await next();
          if (context.request.body.id === 'undone')
            throw new Error('commit failed');
          return result;
        }),
    });
    const messages = await collect('#');
    await client.post('/devices').send({id: 'undone'}).expect(500);
    await client.post('/devices').send({id: 'a'}).expect(200);
    await waitFor(() => messages.length);
    expect(payloadsOf(messages)).to.eql([{id: 'a'}]);
  });

  it('publishes once when the caller has left, or the method has answered', async () => {
    const entered = deferred();
    class Unusual {
      @publish('left')
      @post('/left')
      async left(@inject(RestBindings.Http.RESPONSE) response: Response) {
        entered.resolve();
        await once(response, 'close');
        return 1;
      }

      @publish('answered', 2)
      @post('/answered')
      answered(@inject(RestBindings.Http.RESPONSE) response: Response) {
        return response.status(201).json({});
      }
    }
    const {client, collect, service, url} = await givenRunningApp({
      controllers: [Unusual],
    });
    const messages = await collect('#');
    const leaving = request(`${url}/left`, {method: 'POST'})
      .on('error', () => {})
      .end();
    await entered.promise;
    leaving.destroy();
    await waitFor(() => messages.length);
    await client.post('/answered').expect(201);
    await service.publish('end', 3);
    await waitFor(() => messages.length >= 3);
    expect(payloadsOf(messages)).to.eql([1, 2, 3]);
  });

  it('renders payload templates, for each decorator in order', async () => {
    const {client, collect} = await givenRunningApp({controllers});
    const messages = await collect('#');
    await client.del('/devices/7').expect(204);
    await waitFor(() => messages.length === 2);
    expect(payloadsOf(messages)).to.eql([
      {id: 7, notes: ['by DELETE: 204', '{"literal": "$5"}', 1, null]},
      7,
    ]);
    expect(messages[1].headers.kind).to.equal('removal');
  });

  it('reports an expression that finds nothing, and still answers', async () => {
    const {client, failures} = await givenRunningApp({controllers});
    await client.post('/devices').send({}).expect(200);
    await waitFor(() => failures.length);
    expect(failures[0].code).to.equal(ErrorCodes.EXPRESSION_UNRESOLVED);
    expect(failures[0].message).to.containEql('$response.body#/id');
  });

  it("gives authorize the request's context", async () => {
    const authorize = (_: string, topic: string, context: Context) =>
      context.getSync(RestBindings.Http.REQUEST).get('x-may') === topic;
    const {client, failures} = await givenRunningApp({
      controllers,
      options: {authorize},
    });
    await client.post('/orders').set('x-may', 'orders').expect(200);
    await client.post('/orders').expect(403);
    await client.post('/devices').send({id: 'a'}).expect(200);
    await waitFor(() => failures.length === 2);
    expect(failures[1].code).to.equal(PubSubErrorCodes.FORBIDDEN);
  });

  it('does not hold the response, and is waited for at stop', async () => {
    const allowed = deferred<boolean>();
    const authorize = (action: string) =>
      action !== 'publish' || allowed.promise;
    const {app, client, service, failures} = await givenRunningApp({
      controllers,
      options: {authorize},
    });
    await client.post('/devices').send({id: 'a'}).expect(200);
    const stopped = app.stop();
    await waitFor(() => !app.restServer.listening);
    allowed.resolve(true);
    await stopped;
    expect(service.stats().published).to.equal(1);
    expect(failures).to.eql([]);
  });

  it('is inherited, unless a subclass decorates the method again', async () => {
    class Subclass extends DeviceController {
      @publish('own')
      order() {
        return [3];
      }
    }
    const {client, collect} = await givenRunningApp({controllers: [Subclass]});
    const messages = await collect('#');
    await client.post('/orders').expect(200);
    await client.post('/devices').send({id: 'a'}).expect(200);
    await waitFor(() => messages.length >= 2);
    expect(messages.map(m => m.topic)).to.eql(['own', 'devices/a/created']);
    expect(getPubSubMetadata(DeviceController, 'order')).to.eql({
      triggerName: 'orders',
      payload: undefined,
      options: {required: true},
    });
  });

  it('fails before the method runs when the component is missing', async () => {
    const app = new RestApplication({rest: {host: '127.0.0.1', port: 0}});
    const errors: Error[] = [];
    app.bind(RestBindings.SequenceActions.LOG_ERROR).to(e => errors.push(e));
    app.controller(DeviceController);
    await app.start();
    try {
      await createRestAppClient(app)
        .post('/devices')
        .send({id: 'taken'})
        .expect(500);
    } finally {
      await app.stop();
    }
    expect(errors[0].message).to.match(
      /DeviceController.create .*PubSubComponent/,
    );
  });

  itRefusesAtStart(publish, [
    ['a wildcard', ['a/+'], /wildcard/],
    [
      'a path parameter that the route lacks',
      ['a/{$request.path.id}'],
      /no parameter of \/bad/,
    ],
    ['an empty topic', [''], /Expected text/],
    ['a broken topic template', ['a/{$response.bod}'], /character/],
    ['a broken payload template', ['a', {x: '{$reqest.body}'}], /character/],
    ['an unknown option', ['a', 1, {qoss: 1}], /"qoss" is unknown/],
    [
      'a misspelt option, and lists "required"',
      ['a', 1, {requierd: true}],
      /"requierd" is unknown; the options are required, headers/,
    ],
    [
      'a function for the topic',
      [(() => 'a') as never],
      /must be the topic as text, not a function/,
    ],
    [
      'a function for the payload',
      ['a', () => 1],
      /payload must be a value or a template.*not a function/,
    ],
    ['a bad flag', ['a', 1, {required: 'x' as never}], /"required"/],
    ['what the engine lacks', ['a', 1, {retain: true}], /retain/],
  ]);
});
