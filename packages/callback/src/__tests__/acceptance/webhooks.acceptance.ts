import {inject} from '@loopback/core';
import {post, Request, requestBody, RestBindings} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {LOOPBACK, waitFor} from '@loopwire/test-support';
import {
  callback,
  CallbackComponentOptions,
  CallbackErrorCodes,
  verifyWebhook,
} from '../..';
import {givenApp, givenController, Running} from '../fixtures/application';
import {cleansUp} from '../fixtures/cleanup';
import {
  givenReceiver,
  hang,
  Receiver,
  SECRET,
  stubResolver,
  verified,
} from '../fixtures/receiver';
import {codesOf, deliveriesOnce} from '../fixtures/service';

describe('@callback to a URL', () => {
  let receiver: Receiver;
  let ran: number;
  cleansUp();
  beforeEach(async () => {
    receiver = await givenReceiver();
    ran = 0;
  });

  it('sends the response body, signed, to the URL in the request', async () => {
    const {client} = await givenWebhook();
    const callbackUrl = `${receiver.url}/done?a=1&b=%20#top`;
    await client.post('/things/lamp').send({callbackUrl}).expect(200);
    const [call] = await receiver.received(1);
    expect(call).to.containDeep({method: 'POST', url: '/done?a=1&b=%20'});
    expect(verified(call)).to.eql({id: 7});
  });

  it('takes a URL as people paste it', async () => {
    const {client} = await givenWebhook(
      '{$request.body#/callbackUrl}/{$method}',
    );
    const callbackUrl = `\uFEFF HTTP://${LOOPBACK}:${receiver.port}/ü \r\n`;
    await client.post('/things/lamp').send({callbackUrl}).expect(200);
    expect((await receiver.received(1))[0].url).to.equal('/%C3%BC/POST');
  });

  it('skips a callback whose URL is absent', async () => {
    const {client, service} = await givenWebhook();
    for (const callbackUrl of [undefined, null, '', ' ']) {
      await client.post('/things/lamp').send({callbackUrl}).expect(200);
    }
    expect(service.stats().accepted).to.equal(0);
    expect(service.failures).to.be.empty();
  });

  it('answers 422 to a malformed URL, before the method runs', async () => {
    const {client} = await givenWebhook();
    const host = `${LOOPBACK}:${receiver.port}`;
    for (const callbackUrl of [
      'things/new',
      'http://',
      `ftp://${host}/`,
      `http://me:hunter2@${host}/`,
      `http://${host}/\r\nX-Extra: 1`,
      `http://${host}/${'a'.repeat(9000)}`,
      [receiver.url],
      5,
    ]) {
      const {body} = await client
        .post('/things/lamp')
        .send({callbackUrl})
        .expect(422);
      expect(body.error.code).to.equal(CallbackErrorCodes.INVALID_TARGET);
      expect(body.error.message).to.match(/"done".*body#\/callbackUrl/);
      expect(body.error.message).to.not.containEql('hunter2');
    }
    expect(ran).to.equal(0);
  });

  it('answers 422 to a forbidden address or name', async () => {
    const lookup = stubResolver({'inside.test': [LOOPBACK]});
    const {client} = await givenWebhook(undefined, {allow: [], lookup});
    for (const host of [LOOPBACK, 'inside.test']) {
      const {body} = await client
        .post('/things/lamp')
        .send({callbackUrl: `http://${host}:${receiver.port}/`})
        .expect(422);
      expect(body.error.code).to.equal(CallbackErrorCodes.FORBIDDEN_TARGET);
    }
    expect([ran, receiver.connections]).to.eql([0, 0]);
  });

  it('does not fail the call for a name that does not resolve', async () => {
    const {client, service} = await givenWebhook();
    const callbackUrl = `http://unknown.test:${receiver.port}/`;
    await client.post('/things/lamp').send({callbackUrl}).expect(200);
    const [{attempts}] = await deliveriesOnce(service, 'dead');
    expect(attempts).to.have.length(3);
  });

  it('guards a URL that comes from the response', async () => {
    const {client, service} = await givenWebhook('{$response.body#/to}', {
      allow: [],
    });
    await client.post('/things/lamp').send({to: receiver.url}).expect(200);
    const [{attempts}] = await deliveriesOnce(service, 'dead');
    expect(attempts[0].error?.code).to.equal(
      CallbackErrorCodes.FORBIDDEN_TARGET,
    );
    expect(receiver.connections).to.equal(0);
  });

  it('keeps a value within its place in a fixed URL', async () => {
    const {client} = await givenWebhook(
      `${receiver.url}/{$request.body#/a}?q={$request.body#/a}`,
    );
    await client.post('/things/lamp').send({a: '..'}).expect(422);
    await client.post('/things/lamp').send({a: '/@a?&#'}).expect(200);
    const value = '%2F%40a%3F%26%23';
    expect((await receiver.received(1))[0].url).to.equal(
      `/${value}?q=${value}`,
    );
  });

  it('keeps a value within its header, and reports a missing one', async () => {
    const headers = {
      'X-Name': '{$request.body#/name}',
      'X-Gone': '{$url}{$request.query.a}',
    };
    const {client, service} = await givenApp(
      givenController([
        callback('a', receiver.url, 'PUT', undefined, {headers}),
      ]),
    );
    const name = 'é\r\nX-Extra: 1';
    await client.post('/things/lamp').send({name}).expect(200);
    const [call] = await receiver.received(1);
    expect(call.method).to.equal('PUT');
    expect(call.headers['x-name']).to.equal('%C3%A9%0D%0AX-Extra: 1');
    expect(call.headers).to.not.have.property('x-extra');
    expect(codesOf(service)).to.eql([ErrorCodes.EXPRESSION_UNRESOLVED]);
  });

  it('answers while the receiver hangs, and when the queue is full', async () => {
    receiver.answer = hang;
    const {app, client, service} = await givenWebhook(undefined, {
      maxPending: 1,
    });
    const body = {callbackUrl: receiver.url};
    await client.post('/things/lamp').send(body).expect(200, {id: 7});
    await client.post('/things/lamp').send(body).expect(200, {id: 7});
    await app.stop();
    expect(codesOf(service)).to.eql([
      CallbackErrorCodes.QUEUE_FULL,
      CallbackErrorCodes.UNDELIVERED,
    ]);
  });

  it('is verified by a LoopBack receiver', async () => {
    const payloads: unknown[] = [];
    class HookController {
      @post('/hook')
      hook(
        @requestBody({content: {'application/json': {'x-parser': 'raw'}}})
        body: Buffer,
        @inject(RestBindings.Http.REQUEST) request: Request,
      ): void {
        payloads.push(verifyWebhook(body, request.headers, SECRET));
      }
    }
    const {app, client, service} = await givenApp(HookController);
    const url = `${app.restServer.url}/hook`;
    await service.send({url, payload: {name: 'Лампа 💡'}});
    await waitFor(() => payloads.length === 1);
    await service.send({url});
    await waitFor(() => payloads.length === 2);
    await client.post('/hook').send({name: 'unsigned'}).expect(401);
    expect(payloads).to.eql([{name: 'Лампа 💡'}, undefined]);
  });

  function givenWebhook(
    template = '{$request.body#/callbackUrl}',
    options?: CallbackComponentOptions,
  ): Promise<Running> {
    const controller = givenController([callback('done', template)], body => {
      ran++;
      delete body.callbackUrl;
      return {id: 7, ...body};
    });
    return givenApp(controller, options);
  }
});
