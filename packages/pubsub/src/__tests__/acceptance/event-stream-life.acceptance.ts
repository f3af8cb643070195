import {inject} from '@loopback/core';
import {get, Response, RestBindings} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {Deferred, deferred, waitFor} from '@loopwire/test-support';
import {Agent, get as httpGet} from 'node:http';
import {once} from 'node:events';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {eventStream, PubSubErrorCodes, PubSubService} from '../..';
import {useApps} from '../fixtures/application';
import {EventReader, openStream} from '../fixtures/event-source';

describe('the life of an event stream', () => {
  const {givenRunningApp} = useApps();
  let entered: Deferred<Response>;
  let proceed: Deferred<boolean>;
  beforeEach(() => {
    entered = deferred();
    proceed = deferred();
  });

  class Streams {
    @eventStream('t', {timeout: '1 hour'})
    @get('/events')
    events(@inject(RestBindings.Http.RESPONSE) response: Response) {
      entered.resolve(response);
    }

    @eventStream('t')
    @get('/slow-method')
    slowMethod(@inject(RestBindings.Http.RESPONSE) response: Response) {
      entered.resolve(response);
      return proceed.promise;
    }

    @eventStream('t', {timeout: '50ms'})
    @get('/impatient')
    impatient() {}

    @eventStream('t', {timeout: '1 hour', maxBuffer: 2})
    @get('/small')
    small() {}
  }
  const controllers = [Streams];

  it('shares one broker subscription, and lets go as clients leave', async () => {
    const {url, service} = await givenRunningApp({controllers});
    const streams = await Promise.all(
      Array.from({length: 20}, () => openStream(`${url}/events`)),
    );
    expect(service.stats()).to.containEql({
      subscriptions: 20,
      brokerSubscriptions: 1,
    });
    const [last, ...others] = streams;
    others.forEach(stream => stream.leave());
    await waitFor(() => service.stats().subscriptions === 1);
    await service.publish('t', 1);
    expect(await last.data(1)).to.eql([1]);
    last.leave();
    await waitFor(() => service.stats().brokerSubscriptions === 0);
  });

  for (const [stage, path] of [
    ['its method runs', '/slow-method'],
    ['it is being subscribed', '/events'],
  ]) {
    it(`keeps nothing of a client that leaves while ${stage}`, async () => {
      const {url, service, failures} = await givenRunningApp({
        controllers,
        options: {authorize: () => proceed.promise, maxEventStreams: 1},
      });
      const request = httpGet(url + path).on('error', () => {});
      const closed = once(await entered.promise, 'close');
      request.destroy();
      await closed;
      proceed.resolve(true);
      const next = await openStream(`${url}/events`);
      expect(next.response.statusCode).to.equal(200);
      expect(service.stats().subscriptions).to.equal(1);
      expect(failures).to.eql([]);
    });
  }

  it('refuses streams past maxEventStreams', async () => {
    const {url, client} = await givenRunningApp({
      controllers,
      options: {maxEventStreams: 1},
    });
    await openStream(`${url}/events`);
    await client.get('/events').expect(503);
  });

  it('drops a client that stops reading, and serves the others', async () => {
    const {url, service, failures} = await givenRunningApp({controllers});
    const healthy = await openStream(`${url}/events`);
    (await openStream(`${url}/impatient`)).response.pause();
    const sent = await floodUntil(
      service,
      () => failures.length > 0 || service.stats().buffered > 200,
    );
    await waitFor(() => failures.length);
    expect(failures[0].code).to.equal(PubSubErrorCodes.OVERFLOW);
    expect(service.stats().subscriptions).to.equal(1);
    expect(await healthy.data(sent)).to.have.length(sent);
  });

  it('ends the stream of a client that is maxBuffer behind', async () => {
    const {url, service, failures} = await givenRunningApp({controllers});
    const stream = await openStream(`${url}/small`);
    stream.response.pause();
    const sent = await floodUntil(
      service,
      () => service.stats().subscriptions === 0,
    );
    stream.response.resume();
    await waitFor(() => stream.closed);
    expect(failures[0].code).to.equal(PubSubErrorCodes.OVERFLOW);
    const resumed = await openStream(`${url}/small`, stream.leave());
    await waitFor(() => stream.events.length + resumed.events.length === sent);
  });

  it('ends streams at stop, whether kept alive or stalled', async () => {
    const {app, url, service} = await givenRunningApp({controllers});
    // With no limit on idle sockets, one that is kept alive would stop the stop.
    app.restServer.httpServer!.server.keepAliveTimeout = 0;
    (await openStream(`${url}/events`)).response.pause();
    await floodUntil(service, () => service.stats().buffered > 2);
    const agent = new Agent({keepAlive: true});
    const [response] = await once(
      httpGet(`${url}/events`, {agent}),
      'response',
    );
    const stream = new EventReader(response);
    await app.stop();
    await waitFor(() => stream.closed);
    expect(response.complete).to.be.true();

    await app.start();
    const again = await openStream(`${app.restServer.url}/events`);
    await service.publish('t', 'back');
    expect(await again.data(1)).to.eql(['back']);
  });

  it('ends a stream whose method returns during the stop', async () => {
    const {app, url} = await givenRunningApp({controllers});
    const opening = openStream(`${url}/slow-method`);
    await entered.promise;
    const stopped = app.stop();
    proceed.resolve(true);
    await stopped;
    expect((await opening).response.statusCode).to.equal(200);
  });

  async function floodUntil(service: PubSubService, done: () => boolean) {
    const payload = 'x'.repeat(50_000);
    let sent = 0;
    for (; !done(); sent++) {
      await service.publish('t', payload);
      await nextTurn();
    }
    return sent;
  }
});
