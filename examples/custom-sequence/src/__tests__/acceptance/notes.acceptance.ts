import {
  Client,
  createRestAppClient,
  expect,
  givenHttpServerConfig,
} from '@loopback/testlab';
import {CacheBindings} from '@loopwire/cache';
import {PubSubBindings} from '@loopwire/pubsub';
import {needs, startRedis, TestServer, waitFor} from '@loopwire/test-support';
import {CustomSequenceApplication} from '../..';
import {CacheRepository} from '../../repositories';

describe('the custom-sequence example', () => {
  describe('in memory', () => itWorks(() => undefined));

  describe('on Redis', () => {
    needs('redis');
    let redis: TestServer | undefined;
    before(async () => (redis = await startRedis()));
    itWorks(() => redis!.url);
    after(() => redis?.stop());
  });

  function itWorks(redisUrl: () => string | undefined) {
    let app: CustomSequenceApplication | undefined;
    let client: Client;
    let entries: CacheRepository;
    const mismatches: string[] = [];

    before(async () => {
      app = new CustomSequenceApplication({
        rest: givenHttpServerConfig(),
        redisUrl: redisUrl(),
      });
      // This covers cached services, but not the routes that the strategy answers.
      app.configure(CacheBindings.COMPONENT).to({verify: 1});
      const service = await app.get(CacheBindings.SERVICE);
      service.on('mismatch', (method: string) => mismatches.push(method));
      await app.boot();
      await app.start();
      client = createRestAppClient(app);
      entries = await app.getRepository(CacheRepository);
    });
    after(() => app?.stop());
    afterEach(() => void expect(mismatches.splice(0)).to.eql([]));

    const add = async (ownerId: string) =>
      (await client.post('/notes').send({ownerId, text: 'Hi'}).expect(200))
        .body;

    it('answers from the repository, by path and query, until the entry goes', async () => {
      const path = '/notes?ownerId=a';
      const first = await add('a');
      await client.get(path).expect(200, [first]);
      await waitFor(() => entries.get(path));
      expect(await entries.ttl(path)).to.be.within(1, 30_000);

      const second = await add('a');
      await client.get(path).expect(200, [first]);
      await client.get('/notes?ownerId=b').expect(200, []);
      await entries.delete(path);
      await client.get(path).expect(200, [first, second]);
    });

    it('publishes each callback once, to subscribers and iterators', async () => {
      const topic = '/api/c/notes/POST';
      const heard: unknown[] = [];
      const subscribe = await app!.get(PubSubBindings.PUBSUB_SUBSCRIBE);
      const iterate = await app!.get(PubSubBindings.PUBSUB_ASYNC_ITERATOR);
      const id = await subscribe(topic, (note: unknown) => heard.push(note));
      const iterator = await iterate(topic);

      const notes = [await add('c'), await add('c')];
      await (
        await app!.get(PubSubBindings.PUBSUB_UNSUBSCRIBE)
      )(id);
      const last = await add('c');

      for (const note of [...notes, last]) {
        expect({...((await iterator.next()).value as object)}).to.eql(note);
      }
      await iterator.return!();
      expect(JSON.parse(JSON.stringify(heard))).to.eql(notes);
    });

    it('leaves errors to the sequence', async () => {
      await client.post('/notes').send({}).expect(422);
      await client.get('/nothing').expect(404);
    });
  }
});
