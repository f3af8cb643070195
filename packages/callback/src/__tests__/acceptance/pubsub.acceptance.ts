import {expect} from '@loopback/testlab';
import {Message, PubSubBindings, PubSubComponent} from '@loopwire/pubsub';
import {deferred} from '@loopwire/test-support';
import {callback} from '../..';
import {givenApp, givenController, PUBLISH} from '../fixtures/application';
import {cleansUp} from '../fixtures/cleanup';

describe('@callback with PubSubComponent', () => {
  cleansUp();

  it('reaches a subscriber', async () => {
    const controller = givenController([
      callback('watcher', '/api/{$response.body#/name}', 'post', undefined, {
        headers: {kind: '{$request.path.kind}'},
      }),
    ]);
    const {app, client} = await givenApp(controller, {}, own => {
      own.unbind(PUBLISH);
      own.component(PubSubComponent);
    });
    const heard = deferred<Message>();
    const pubsub = await app.get(PubSubBindings.SERVICE);
    await pubsub.subscribe('/api/{name}', (_, message) =>
      heard.resolve(message),
    );
    await client.post('/things/lamp').send({name: 'a/b'}).expect(200);
    expect(await heard.promise).to.containDeep({
      params: {name: 'a/b'},
      headers: {kind: 'lamp'},
      payload: {id: 7, name: 'a/b'},
    });
  });
});
