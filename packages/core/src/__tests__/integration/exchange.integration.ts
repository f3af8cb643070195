import {intercept, Interceptor} from '@loopback/core';
import {Entity, model, property} from '@loopback/repository';
import {del, param, post, requestBody, RestApplication} from '@loopback/rest';
import {
  Client,
  createRestAppClient,
  expect,
  givenHttpServerConfig,
} from '@loopback/testlab';
import {ErrorCodes, Exchange, Template} from '../..';
import {exchangesOf} from '../../loopback';

describe("an invocation's exchange", () => {
  let app: RestApplication;
  let client: Client;
  let exchange: Exchange;
  const read = (text: string) => new Template(text).evaluate(exchange);

  const record: Interceptor = async (context, next) => {
    const result = await next();
    exchange = exchangesOf(context).after(result);
    return result;
  };

  @model({settings: {hiddenProperties: ['secret']}})
  class Account extends Entity {
    @property() name: string;
    @property() secret: string;
  }

  @intercept(record)
  class Accounts {
    @post('/accounts/{id}/{note}')
    create(
      @param.path.number('id') id: number,
      @param.path.string('note') note: string,
      @param.query.boolean('now') now: boolean,
      @requestBody() body: object,
    ) {
      return Object.assign(new Account(body), {secret: 'hidden'});
    }

    @del('/accounts')
    remove() {}
  }

  before(async () => {
    app = new RestApplication({rest: givenHttpServerConfig()});
    app.controller(Accounts);
    await app.start();
    client = createRestAppClient(app);
  });
  after(() => app.stop());

  it('holds the request as the method saw it', async () => {
    const path = '/accounts/007/a%2Fb?now=1&other=x';
    await client.post(path).set('X-Trace', 't').send({name: 'n'}).expect(200);
    expect(read('$url')).to.equal(app.restServer.url + path);
    expect(read('{$method} {$statusCode} {$request.header.x-trace}')).to.equal(
      'POST 200 t',
    );
    expect(read('{$request.path.id} {$request.path.note}')).to.equal('7 a/b');
    expect(read('{$request.query.now} {$request.query.other}')).to.equal(
      'true x',
    );
    expect(read('$request.body#/name')).to.equal('n');
  });

  it('holds the response as the caller gets it', async () => {
    await client
      .post('/accounts/1/a')
      .send({name: 'n'})
      .expect(200, {name: 'n'});
    expect(read('$response.body')).to.eql({name: 'n'});
    expect(() => read('$response.body#/secret')).to.throw({
      code: ErrorCodes.EXPRESSION_UNRESOLVED,
    });
  });

  it('has the status 204 for no result', async () => {
    await client.del('/accounts').expect(204);
    expect(read('$statusCode')).to.equal(204);
  });
});
