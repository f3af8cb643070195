import {
  authorize,
  AuthorizationComponent,
  AuthorizationDecision,
} from '@loopback/authorization';
import {Context, inject} from '@loopback/core';
import {
  get,
  HttpErrors,
  operation,
  param,
  Response,
  response,
  RestBindings,
} from '@loopback/rest';
import {expect, sinon, validateApiSpec} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import {once} from 'node:events';
import {request} from 'node:http';
import {eventStream} from '../..';
import {useApps} from '../fixtures/application';
import {itRefusesAtStart} from '../fixtures/refusals';
import {openStream} from '../fixtures/event-source';

class Streams {
  @eventStream('devices/{$request.path.id}/#')
  @get('/devices/{id}/events')
  events(@param.path.string('id') id: string) {
    if (id === 'missing') throw new HttpErrors.NotFound();
  }

  @eventStream('#', {
    heartbeat: '5ms',
    reconnectAfter: 2,
    event: ({headers, payload}) => headers.name ?? payload?.name,
    data: ({topic, payload}) => {
      if (payload === 'throw') throw new Error('cannot map');
      return payload === 'skip' ? undefined : {topic, payload};
    },
  })
  @get('/all')
  @response(200, {
    description: 'Everything',
    content: {'text/event-stream': {schema: {type: 'object'}}},
  })
  all() {}

  @eventStream('users/{$response.body#/id}', {event: 'note', resume: false})
  @get('/me/events')
  mine(
    @inject(RestBindings.Http.RESPONSE) res: Response,
    @param.query.boolean('done') done?: boolean,
  ) {
    if (done) res.status(204);
    return done ? undefined : {id: 7};
  }

  @eventStream('rooms/{$request.query.room}')
  @get('/rooms')
  rooms() {}

  @eventStream('#')
  @authorize({voters: [async () => AuthorizationDecision.DENY]})
  @get('/guarded')
  guarded() {}
}

describe('@eventStream', () => {
  const {givenRunningApp} = useApps();
  const controllers = [Streams];

  it('sends each matching payload as JSON', async () => {
    const {url, service} = await givenRunningApp({controllers});
    const stream = await openStream(`${url}/devices/1/events`);
    expect(stream.response.headers).to.containEql({
      'content-type': 'text/event-stream; charset=utf-8',
      'cache-control': 'no-store, no-transform',
    });
    await service.publish('devices/2/x', 'other');
    for (const payload of [{a: 'é'}, '123', 0, undefined, Buffer.from('hi')]) {
      await service.publish('devices/1/x', payload);
    }
    expect(await stream.data(5)).to.eql([{a: 'é'}, '123', 0, null, 'aGk=']);
    expect(stream.events[0].event).to.equal('message');
  });

  it('lets no text forge a field', async () => {
    const {url, service} = await givenRunningApp({controllers});
    const forged = 'x\n\nevent: admin\rid: 0\r\nretry: 1\ndata: 1\n\n';
    const plain = await openStream(`${url}/devices/1/events`);
    const named = await openStream(`${url}/all`);
    await service.publish('devices/1/x', forged);
    await service.publish('devices/1/x', {name: forged});
    expect(await plain.data(2)).to.eql([forged, {name: forged}]);
    expect(await named.data(2)).to.have.length(2);
    expect(plain.text + named.text).not.to.match(
      /^(event: admin|id: 0$|retry: 1|data: 1)/m,
    );
  });

  for (const value of ['#', '+', '{any}', '1/x']) {
    it(`does not let the path value ${value} widen the filter`, async () => {
      const {url, service} = await givenRunningApp({controllers});
      const encoded = encodeURIComponent(value);
      const stream = await openStream(`${url}/devices/${encoded}/events`);
      await service.publish('devices/1/x', 'private');
      await service.publish(`devices/${encoded.replace('%7D', '}')}/x`, 'own');
      expect(await stream.data(1)).to.eql(['own']);
    });
  }

  it('answers with the status of the method and its guards', async () => {
    const {client, service} = await givenRunningApp({
      controllers,
      prepare: app => app.component(AuthorizationComponent),
    });
    await client
      .get('/devices/missing/events')
      .expect('Content-Type', /json/)
      .expect(404);
    await client.get('/guarded').expect(403);
    await client.get('/me/events?done=true').expect(204);
    await client.get('/rooms').expect(400, /\$request.query.room/);
    expect(service.stats().subscriptions).to.equal(0);
  });

  it('asks authorize for each client, with its context', async () => {
    const may = (_: string, filter: string, context: Context) =>
      context.getSync(RestBindings.Http.REQUEST).get('x-may') === filter;
    const {client, url} = await givenRunningApp({
      controllers,
      options: {authorize: may},
    });
    const stream = await openStream(`${url}/devices/1/events`, {
      'x-may': 'devices/1/#',
    });
    expect(stream.response.statusCode).to.equal(200);
    await client.get('/devices/1/events').expect(403);
  });

  it("can take the filter from the method's result", async () => {
    const {url, service} = await givenRunningApp({controllers});
    const stream = await openStream(`${url}/me/events`);
    await service.publish('users/7', 'hello');
    await stream.data(1);
    expect(stream.events).to.eql([{event: 'note', data: 'hello'}]);
  });

  it('names, maps and skips events, and outlives a mapper that throws', async () => {
    const {url, service, failures} = await givenRunningApp({controllers});
    const stream = await openStream(`${url}/all`);
    await service.publish('a', 'skip');
    await service.publish('a', 'throw');
    await service.publish('b', 1, {headers: {name: 'changed'}});
    await stream.data(1);
    expect(stream.events).to.eql([
      {event: 'changed', data: {topic: 'b', payload: 1}},
    ]);
    expect(failures.map(({message}) => message)).to.eql(['cannot map']);
  });

  describe('for a HEAD request', () => {
    class Heads {
      @eventStream('t')
      @operation('head', '/events')
      events() {}
    }

    async function expectHeaders(url: string) {
      const sent = request(url, {method: 'HEAD', agent: false}).end();
      const [answer] = await once(sent, 'response');
      expect(answer.statusCode).to.equal(200);
      expect(answer.headers['content-type']).to.match(/^text\/event-stream/);
      await once(answer.resume(), 'end');
    }

    it('sends the headers, and does not subscribe', async () => {
      const {url, service} = await givenRunningApp({controllers: [Heads]});
      const messages = sinon.spy(service, 'messages');
      await expectHeaders(`${url}/events`);
      sinon.assert.notCalled(messages);
    });

    it('is refused where a subscription would be', async () => {
      const {client} = await givenRunningApp({
        controllers: [Heads],
        options: {authorize: () => false},
      });
      await client.head('/events').expect(403);
    });

    it('sends the headers where the server takes it for a GET', async () => {
      const {app, url} = await givenRunningApp({controllers});
      const {server} = app.restServer.httpServer!;
      server.prependListener('request', head => (head.method = 'GET'));
      await expectHeaders(`${url}/devices/1/events`);
    });
  });

  it('sends heartbeats and the reconnection time', async () => {
    const {url} = await givenRunningApp({controllers});
    const stream = await openStream(`${url}/all`);
    await waitFor(() => stream.text.includes(':\n\n:\n\n'));
    expect(stream.text).to.containEql('\nretry: 2000\n');
    expect(stream.events).to.eql([]);
  });

  describe('with Last-Event-ID', () => {
    it('replays what was missed and goes live', async () => {
      const {url, service} = await givenRunningApp({controllers});
      const first = await openStream(`${url}/devices/1/events`);
      await service.publish('devices/1/x', 1);
      await first.data(1);
      const headers = first.leave();
      await service.publish('devices/1/x', 2);
      await service.publish('devices/2/x', 'other');
      const second = await openStream(`${url}/devices/1/events`, headers);
      await service.publish('devices/1/x', 3);
      expect(await second.data(2)).to.eql([2, 3]);
    });

    it('resumes a client that had no event yet', async () => {
      const {url, service} = await givenRunningApp({controllers});
      const headers = (await openStream(`${url}/devices/1/events`)).leave();
      await service.publish('devices/1/x', 'missed');
      const stream = await openStream(`${url}/devices/1/events`, headers);
      expect(await stream.data(1)).to.eql(['missed']);
    });

    it('says "gap" to a client that last heard from an earlier process', async () => {
      const {url, service} = await givenRunningApp({controllers});
      await service.publish('devices/1/x', 1);
      const stream = await openStream(`${url}/devices/1/events`, {
        'Last-Event-ID': 'time-1',
      });
      expect(await stream.data(2)).to.eql([{}, 1]);
      expect(stream.events[0].event).to.equal('gap');
    });

    for (const id of [
      'time-1',
      'unknown',
      '2020-13-45',
      'x'.repeat(256),
      'x'.repeat(5000),
    ]) {
      it(`says "gap" and goes live for ${id.slice(0, 10)} (${id.length} characters)`, async () => {
        const {url, service} = await givenRunningApp({
          controllers,
          options: {maxHistory: 1},
        });
        await service.publish('devices/1/x', 1);
        await service.publish('devices/1/x', 2);
        const stream = await openStream(`${url}/devices/1/events`, {
          'Last-Event-ID': id,
        });
        await service.publish('devices/1/x', 3);
        expect(await stream.data(2)).to.eql([{}, 3]);
        expect(stream.events[0].event).to.equal('gap');
        expect(service.stats().subscriptions).to.equal(1);
      });
    }

    it('gives no history under resume: false', async () => {
      const {url, service} = await givenRunningApp({controllers});
      await service.publish('users/7', 'old');
      const stream = await openStream(`${url}/me/events`, {
        'Last-Event-ID': 'time-1',
      });
      await service.publish('users/7', 'new');
      expect(await stream.data(2)).to.eql([{}, 'new']);
    });
  });

  it('describes the route in the OpenAPI document', async () => {
    const {client} = await givenRunningApp({controllers});
    const {body} = await client.get('/openapi.json').expect(200);
    await validateApiSpec(body);
    const {responses, parameters} = body.paths['/devices/{id}/events'].get;
    expect(responses[200]).to.eql({
      description:
        'Server-Sent Events for the topics `devices/{$request.path.id}/#`',
      content: {'text/event-stream': {schema: {type: 'string'}}},
    });
    expect(parameters.map((p: {name: string}) => p.name)).to.eql([
      'id',
      'Last-Event-ID',
    ]);
    expect(body.paths['/all'].get.responses[200]).to.eql({
      description: 'Everything',
      content: {'text/event-stream': {schema: {type: 'object'}}},
    });
  });

  itRefusesAtStart(eventStream, [
    [
      'a function for the filter',
      [(() => 'a') as never],
      /must be the filter as text, not a function/,
    ],
    ['a bad filter', ['a/#/{$method}'], /#/],
    ['a broken template', ['a/{$request.path}'], /character/],
    [
      'a path parameter that the route lacks',
      ['a/{$request.path.id}'],
      /no parameter of \/bad/,
    ],
    ['a bad duration', ['a', {heartbeat: 0}], /"heartbeat"/],
    ['an event name of two lines', ['a', {event: 'a\nb'}], /"event"/],
  ]);
});
