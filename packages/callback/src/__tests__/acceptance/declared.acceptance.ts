import {Constructor} from '@loopback/core';
import {api, post, requestBody} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {callback} from '../..';
import {givenApp} from '../fixtures/application';
import {cleansUp} from '../fixtures/cleanup';
import {givenReceiver, verified} from '../fixtures/receiver';

describe("callbacks that an operation's own spec declares", () => {
  const URL = '{$request.body#/url}';
  const responses = {200: {description: 'Thanks'}};
  const declared = {[URL]: {put: {responses}}};
  const deliverDeclared = true;
  cleansUp();

  it('are not delivered by default', async () => {
    const {url} = await givenReceiver();
    const {client, service} = await givenApp(givenJobs({done: declared}));
    await client.post('/jobs').send({url}).expect(200);
    expect(service.stats().accepted).to.equal(0);
  });

  for (const done of [declared, {$ref: '#/components/callbacks/Done'}]) {
    it(`are checked and delivered by an option: ${Object.keys(done)}`, async () => {
      const receiver = await givenReceiver();
      const {client} = await givenApp(givenJobs({done}), {deliverDeclared});
      await client.post('/jobs').send({url: 'nowhere'}).expect(422);
      await client.post('/jobs').send({url: receiver.url}).expect(200);
      const [call] = await receiver.received(1);
      expect([call.method, verified(call)]).to.eql(['PUT', {id: 1}]);
    });
  }

  it('go once when a @callback has the same name', async () => {
    const {url} = await givenReceiver();
    const jobs = givenJobs({done: declared}, callback('done', URL, 'put'));
    const {client, service} = await givenApp(jobs, {deliverDeclared});
    await client.post('/jobs').send({url}).expect(200);
    expect(service.stats().accepted).to.equal(1);
    const {body} = await client.get('/openapi.json');
    expect(body.paths['/jobs'].post.callbacks).to.eql({done: declared});
  });

  for (const done of [{'{$nothing}': {put: {responses}}}, {$ref: '#/no'}]) {
    it(`stop the start when they are bad: ${Object.keys(done)}`, async () => {
      await expect(
        givenApp(givenJobs({done}), {deliverDeclared}),
      ).to.be.rejectedWith(/JobController\.create/);
    });
  }

  function givenJobs(
    callbacks: Record<string, object>,
    decorator: MethodDecorator = () => {},
  ): Constructor<object> {
    @api({components: {callbacks: {['Done']: declared}}})
    class JobController {
      @decorator
      @post('/jobs', {responses, callbacks})
      create(@requestBody() _: object): object {
        return {id: 1};
      }
    }
    return JobController;
  }
});
