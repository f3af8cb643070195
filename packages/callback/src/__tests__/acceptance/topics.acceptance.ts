import {asGlobalInterceptor, ContextTags} from '@loopback/core';
import {Entity, model, property} from '@loopback/repository';
import {HttpErrors} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {waitFor} from '@loopwire/test-support';
import {callback, CallbackErrorCodes, CallbackOptions} from '../..';
import {
  givenApp,
  givenController,
  Handler,
  PUBLISH,
  Running,
} from '../fixtures/application';
import {cleansUp} from '../fixtures/cleanup';
import {codesOf, deliveriesOnce} from '../fixtures/service';

describe('@callback to a topic', () => {
  cleansUp();

  it('publishes the response body on the resolved topic', async () => {
    const running = await givenTopic(
      '/api/{$response.body#/ownerId}/devices/{$method}/{$response.body#/id}',
    );
    expect(await publishedBy(running, {ownerId: 3})).to.eql([
      ['/api/3/devices/POST/7', {id: 7, ownerId: 3}],
    ]);
  });

  it('sends each of several callbacks, from the top down', async () => {
    const running = await givenApp(
      givenController([
        callback('a', 'first/{$request.path.kind}'),
        callback('b', 'second/{$statusCode}'),
      ]),
    );
    const topics = (await publishedBy(running, {}, 2)).map(([topic]) => topic);
    expect(topics).to.eql(['first/lamp', 'second/200']);
  });

  it('keeps a value to one level', async () => {
    const running = await givenTopic('things/{$request.body#/name}/new');
    const [[topic]] = await publishedBy(running, {name: 'a/#/+ü\n'});
    expect(topic).to.equal('things/a%2F%23%2F%2Bü%0A/new');
  });

  it('resolves /urls/2 to the third element', async () => {
    const running = await givenTopic('to/{$request.body#/urls/2}');
    const [[topic]] = await publishedBy(running, {urls: ['a', 'b', 'c']});
    expect(topic).to.equal('to/c');
  });

  it('leaves hidden properties out', async () => {
    @model({settings: {hiddenProperties: ['password']}})
    class Account extends Entity {
      @property() name: string;
      @property() password: string;
    }
    const running = await givenTopic('t', {}, body => new Account(body));
    expect(await publishedBy(running, {name: 'a', password: 'b'})).to.eql([
      ['t', {name: 'a'}],
    ]);
  });

  for (const result of [[1, {a: 2}], '123', Buffer.from([0, 255]), 0, null]) {
    it(`keeps the result ${JSON.stringify(result)} as it is`, async () => {
      const running = await givenTopic('t', {}, () => result);
      expect(await publishedBy(running, {})).to.eql([['t', result]]);
    });
  }

  it('takes a payload of expressions, with their types', async () => {
    const payload = {
      id: '$response.body#/id',
      more: ['{$method} {$request.path.kind}', '$5', true],
    };
    expect(await publishedBy(await givenTopic('t', {payload}), {})).to.eql([
      ['t', {id: 7, more: ['POST lamp', '$5', true]}],
    ]);
  });

  it('takes a payload function, and headers', async () => {
    const running = await givenTopic('t', {
      payload: async (body, {method}) => [body.id, method],
      headers: {'X-Kind': '{$request.path.kind}'},
    });
    expect(await publishedBy(running, {})).to.eql([
      ['t', [7, 'POST'], {headers: {'x-kind': 'lamp'}}],
    ]);
  });

  for (const when of ['$response.body#/on', (body: {on?: true}) => body.on]) {
    it(`is sent only when a ${typeof when} condition holds`, async () => {
      const running = await givenTopic('t', {when});
      await running.client.post('/things/lamp').send({}).expect(200);
      await running.client.post('/things/lamp').send({on: false}).expect(200);
      expect(await publishedBy(running, {on: true})).to.eql([
        ['t', {id: 7, on: true}],
      ]);
    });
  }

  it('reads a condition in the query as people write it', async () => {
    const {client, service} = await givenTopic('t', {
      when: '$request.query.on',
    });
    for (const on of ['', 'False', '0', 'true']) {
      await client.post('/things/lamp').query({on}).send({}).expect(200);
    }
    expect(service.stats().accepted).to.equal(1);
  });

  it('lets the transport option make a topic of an expression', async () => {
    const running = await givenTopic('{$request.body#/to}', {
      transport: 'topic',
    });
    const [[topic]] = await publishedBy(running, {to: 'a/b'});
    expect(topic).to.equal('a%2Fb');
  });

  it('sends nothing after an error, thrown or answered', async () => {
    const {client, service} = await givenTopic('t', {}, (body, response) => {
      if (body.throws) throw new HttpErrors.NotFound();
      response.status(409);
      return {};
    });
    await client.post('/things/lamp').send({throws: true}).expect(404);
    await client.post('/things/lamp').send({}).expect(409);
    expect(service.stats().accepted).to.equal(0);
  });

  it('reports an expression that finds nothing, and still answers', async () => {
    const {client, service} = await givenTopic('t/{$response.body#/gone}');
    await client.post('/things/lamp').send({}).expect(200, {id: 7});
    expect(codesOf(service)).to.eql([ErrorCodes.EXPRESSION_UNRESOLVED]);
    expect(service.failures[0].message).to.containEql('$response.body#/gone');
    expect(service.stats().accepted).to.equal(0);
  });

  it('retries a publish that fails', async () => {
    const {app, client, service} = await givenTopic('t');
    let calls = 0;
    app.bind(PUBLISH).to(async () => {
      if (++calls < 3) throw new Error('The broker is away');
    });
    await client.post('/things/lamp').send({}).expect(200);
    const [{attempts}] = await deliveriesOnce(service, 'delivered');
    expect(attempts.map(({error}) => error?.message)).to.eql([
      'The broker is away',
      'The broker is away',
      undefined,
    ]);
  });

  it('says what to add when there is no publish action', async () => {
    const {app, client, service} = await givenTopic('t');
    app.unbind(PUBLISH);
    await client.post('/things/lamp').send({}).expect(200);
    const [{attempts}] = await deliveriesOnce(service, 'dead');
    expect(attempts).to.have.length(1);
    expect(attempts[0].error?.code).to.equal(CallbackErrorCodes.NO_PUBLISHER);
    expect(service.failures[0].message).to.containEql('PubSubComponent');
  });

  it('runs after a guard, and adds no global interceptor', async () => {
    const {app, client, service} = await givenTopic('t');
    expect(app.findByTag(ContextTags.GLOBAL_INTERCEPTOR)).to.be.empty();
    app
      .bind('guard')
      .to(() => Promise.reject(new HttpErrors.Forbidden()))
      .apply(asGlobalInterceptor('authorization'));
    await client.post('/things/lamp').send({}).expect(403);
    expect(service.stats().accepted).to.equal(0);
  });

  it('works again after a stop and a start', async () => {
    const running = await givenTopic('t');
    await running.app.stop();
    await running.app.start();
    await running.service.send({topic: 'again'});
    await waitFor(() => running.published.length);
    expect(running.published).to.eql([['again', undefined]]);
  });

  function givenTopic(
    template: string,
    options?: CallbackOptions,
    handler?: Handler,
  ): Promise<Running> {
    const decorator = callback('watcher', template, 'post', undefined, options);
    return givenApp(givenController([decorator], handler));
  }

  async function publishedBy(
    {client, published}: Running,
    body: object,
    count = 1,
  ): Promise<unknown[][]> {
    await client.post('/things/lamp').send(body).buffer().expect(200);
    await waitFor(() => published.length >= count);
    return published;
  }
});
