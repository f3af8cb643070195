import {post, requestBody} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import {buildSchema, ExecutionResult, parse, subscribe} from 'graphql';
import {publish, PubSubBindings, PubSubService, withFilter} from '../..';
import {useApps} from '../fixtures/application';

interface Device {
  name: string;
  ownerId: number;
}

class DeviceController {
  @publish('devices/created', {created: '$response.body'})
  @post('/devices')
  create(@requestBody() device: Device) {
    return device;
  }
}

describe('a graphql subscription', () => {
  const {givenRunningApp} = useApps();
  const controllers = [DeviceController];

  it('is driven by an iterator and withFilter', async () => {
    const {client, service} = await givenRunningApp({controllers});
    const results = await givenSubscription(
      withFilter(
        (_root: unknown, _args: {ownerId: number}) =>
          service.asyncIterator<{created: Device}>('devices/+'),
        ({created}, {ownerId}) => created.ownerId === ownerId,
      ),
    );
    await client.post('/devices').send({name: 'theirs', ownerId: 2});
    await client.post('/devices').send({name: 'mine', ownerId: 1});
    await expectFirst(results, service);
  });

  it('is driven by the iterator action', async () => {
    const {app, client, service} = await givenRunningApp({controllers});
    const iterate = await app.get(PubSubBindings.PUBSUB_ASYNC_ITERATOR);
    const results = await givenSubscription(() => iterate('devices/created'));
    await client.post('/devices').send({name: 'mine', ownerId: 1});
    await expectFirst(results, service);
  });

  async function givenSubscription(
    resolver: (root: unknown, args: {ownerId: number}) => unknown,
  ) {
    const schema = buildSchema(`
      type Query { unused: Int }
      type Device { name: String! }
      type Subscription { created(ownerId: Int!): Device! }
    `);
    schema.getSubscriptionType()!.getFields().created.subscribe = resolver;
    const document = parse('subscription { created(ownerId: 1) { name } }');
    return (await subscribe({
      schema,
      document,
    })) as AsyncGenerator<ExecutionResult>;
  }

  async function expectFirst(
    results: AsyncGenerator<ExecutionResult>,
    service: PubSubService,
  ) {
    const {value} = await results.next();
    expect(JSON.stringify(value)).to.equal(
      '{"data":{"created":{"name":"mine"}}}',
    );
    const waiting = results.next();
    await results.return(undefined);
    expect((await waiting).done).to.be.true();
    await waitFor(() => service.stats().subscriptions === 0);
  }
});
