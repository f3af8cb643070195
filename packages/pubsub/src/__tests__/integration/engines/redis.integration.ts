import {expect} from '@loopback/testlab';
import {
  deferred,
  freePort,
  needs,
  startLink,
  startRedis,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import Redis, {Cluster} from 'ioredis';
import {readFileSync} from 'node:fs';
import {join} from 'node:path';
import {inspect} from 'node:util';
import {PubSubErrorCodes} from '../../../service';
import {testPubSubEngine} from '../../../testing';
import {EngineHarness, range} from '../../../testing/harness';
import {CAPABILITIES} from '../../fixtures/capabilities';
import {describeDurability} from '../../fixtures/durability';
import {describeLinkFaults} from '../../fixtures/link-faults';
import {describeRoutedGroups} from '../../fixtures/routed-groups';
import {givenTlsFiles} from '../../fixtures/tls-files';

const FIXTURES = join(__dirname, '../../../../src/__tests__/fixtures');
const group = 'g';

describe('the Redis engine', () => {
  needs('redis');
  let server: TestServer;
  before(async () => (server = await startRedis()));
  after(() => server?.stop());

  testPubSubEngine('Redis', {
    capabilities: CAPABILITIES.redis,
    options: () => ({url: server.url, claimAfter: '600ms'}),
    restartBroker: () => server.restart(),
  });

  describeRoutedGroups(() => server, {durable: true});

  describeLinkFaults(
    () => server,
    () => /xrevrange/i,
  );

  describe('with a synced append-only file', () => {
    let synced: TestServer;
    before(async () => {
      synced = await startRedis([
        '--appendonly',
        'yes',
        '--appendfsync',
        'always',
      ]);
    });
    after(() => synced?.stop());
    describeDurability(() => synced);
  });

  describe('and its stream', () => {
    const harness = new EngineHarness(() => ({url: server.url}));
    const key = () => `${harness.root}:pubsub:stream`;
    const backlog = () => `${harness.root}:pubsub:group:g/a`;
    let redis: Redis;
    before(() => (redis = new Redis(server.url, {protocol: 2})));
    after(() => redis?.quit());

    it('reads and writes version 1 of the stored format', async () => {
      const fixture: {key: string; entries: Record<string, string[]>} =
        JSON.parse(
          readFileSync(join(FIXTURES, 'stream-message-v1.json'), 'utf8'),
        );
      for (const [id, fields] of Object.entries(fixture.entries)) {
        await redis.xadd(fixture.key, id, ...fields);
      }
      const service = harness.service({namespace: undefined});
      const inbox = await harness.listen(service, 'devices/{id}/+', {since: 1});
      await inbox.take(2);
      expect(inbox.messages).to.eql([
        {
          id: '1700000000000-0',
          topic: 'devices/7/readings',
          params: {id: '7'},
          headers: {trace: 'abc'},
          time: new Date(1700000000000),
          payload: {celsius: 21.5},
        },
        {
          id: 'logged-9',
          topic: 'devices/7/name',
          params: {id: '7'},
          headers: {},
          time: new Date(1600000000000),
          payload: '123',
        },
      ]);
      const {topic, payload, headers} = inbox.messages[0];
      await service.publish(topic, payload, {headers});
      const [[, written]] = await redis.xrevrange(fixture.key, '+', '-');
      expect(written).to.eql(fixture.entries['1700000000000-0']);
    });

    it("takes other clients' entries, and skips malformed ones", async () => {
      const service = harness.service();
      const plain = await harness.listen(service, 'a');
      const member = await harness.listen(service, 'a', {group});
      await redis.xadd(key(), '*', 'body', 'no topic');
      await redis.xadd(key(), '*', 'v', '2', 'topic', 'a');
      await redis.xadd(key(), '*', 'v', '1', 'topic', 'a', 'headers', '{');
      const own = ['id', '7', 'type', 'reading'];
      const id = await redis.xadd(
        key(),
        '*',
        'topic',
        'a',
        'body',
        '{"n":1}',
        ...own,
      );
      expect(await plain.take(1)).to.eql([{n: 1}]);
      expect(plain.messages[0].id).to.equal(id);
      expect(await member.take(1)).to.eql([{n: 1}]);
      await waitFor(() => harness.failures.length >= 6);
      expect(harness.failures.map(error => error.code)).to.eql(
        Array(6).fill(PubSubErrorCodes.MALFORMED_MESSAGE),
      );
    });

    it('bounds the stream, and says who has fallen off its end', async () => {
      const service = harness.service({maxHistory: 100});
      const start = new Date();
      const first = await harness.listen(service, 'a', {group});
      await service.publish('a', 'first');
      await first.take(1);
      await service.unsubscribe('a');
      await harness.publishAll(service, 'a', range(1000));
      expect(await redis.xlen(key())).to.be.within(100, 200);
      for (const since of [start, first.messages[0].id]) {
        await expect(harness.listen(service, 'a', {since})).to.be.rejectedWith({
          code: PubSubErrorCodes.SINCE_EXPIRED,
        });
      }
      await harness.listen(service, 'a', {group});
      await harness.failure(PubSubErrorCodes.MESSAGES_LOST);
    });

    it('tells a group of what was trimmed while its handler was busy', async () => {
      const service = harness.service({maxHistory: 100});
      const gate = deferred();
      await service.subscribe('a', () => gate.promise, {group, prefetch: 1});
      await service.publish('a', 'first');
      const began = await waitFor(
        () => service.stats().delivered && Date.now(),
      );
      await harness.publishAll(service, 'a', range(1000));
      await waitFor(() => Date.now() - began > 20);
      gate.resolve();
      await waitFor(() => service.stats().delivered > 1);
      expect(harness.failures.map(error => error.code)).to.containEql(
        PubSubErrorCodes.MESSAGES_LOST,
      );
    });

    it('tells of a gap when the stream may have gone with a restart', async () => {
      const service = harness.service();
      let gaps = 0;
      const options = {since: 1, onGap: () => void gaps++};
      await harness.listen(service, 'a', options);
      expect(gaps).to.equal(1);
      // An entry from before the server's start shows that it persists.
      await redis.xadd(key(), '2-0', 'topic', 'a', 'body', 'old');
      const inbox = await harness.listen(service, 'a', options);
      expect(await inbox.take(1)).to.eql(['old']);
      expect(gaps).to.equal(1);
    });

    it('borrows the settings of an ioredis client, and leaves it open', async () => {
      const client = new Redis(server.url, {db: 2, keyPrefix: 'app:'});
      const service = harness.service({url: undefined, client});
      try {
        await service.respond<number>('a', n => n + 1, {group});
        expect(await service.request('a', 1)).to.equal(2);
        await service.publish('b', 'kept');
        const inbox = await harness.listen(service, 'b', {
          since: 1,
          onGap() {},
        });
        await service.publish('b', 'live');
        expect(await inbox.take(2)).to.eql(['kept', 'live']);
        await service.close();
        expect((await client.keys('*')).sort()).to.eql(
          ['group:g/a', 'state', 'stream'].map(
            name => `app:${harness.root}:pubsub:${name}`,
          ),
        );
        expect(harness.failures).to.eql([]);
      } finally {
        client.disconnect();
      }
    });

    it('refuses a Cluster client', () => {
      const client = new Cluster([server.url], {lazyConnect: true});
      expect(() => harness.service({url: undefined, client})).to.throw(
        /Cluster/,
      );
    });

    it('gives subscribers what was published while their link was down', async () => {
      const link = await startLink(server);
      const [service, writer] = [
        harness.service({url: link.url}),
        harness.service(),
      ];
      try {
        const inboxes = [
          await harness.listen(service, 'a'),
          await harness.listen(service, '+'),
        ];
        await writer.publish('a', 0);
        await inboxes[1].take(1);
        link.refusing = true;
        link.cut();
        await harness.publishAll(writer, 'a', [1, 2, 'end']);
        link.refusing = false;
        for (const inbox of inboxes) {
          expect(await inbox.before('end')).to.eql([0, 1, 2]);
        }
      } finally {
        await service.close();
        await link.stop();
      }
    });

    it('tells a subscriber of what was trimmed while its link was down', async () => {
      const link = await startLink(server);
      const service = harness.service({url: link.url});
      const gap = deferred();
      try {
        await harness.listen(service, 'a', {onGap: () => gap.resolve()});
        link.refusing = true;
        link.cut();
        await harness.publishAll(
          harness.service({maxHistory: 100}),
          'a',
          range(500),
        );
        link.refusing = false;
        await gap.promise;
        await harness.failure(PubSubErrorCodes.MESSAGES_LOST);
      } finally {
        await service.close();
        await link.stop();
      }
    });

    it('makes a group again when its stream is deleted', async () => {
      const service = harness.service();
      const inbox = await harness.listen(service, 'a', {group});
      await redis.del(key());
      await service.publish('a', 1);
      expect(await inbox.take(1)).to.eql([1]);
    });

    it('keeps renewing its claim while a handler is slow', async () => {
      const service = harness.service({claimAfter: '150ms'});
      const gate = deferred();
      await service.subscribe('a', () => gate.promise, {group, prefetch: 1});
      await service.publish('a', 1);
      const idle = async () => {
        const pending = await redis.xpending(backlog(), 'g/a', '-', '+', 1);
        return (pending as number[][])[0][2];
      };
      const began = await waitFor(
        () => service.stats().delivered && Date.now(),
      );
      await waitFor(
        async () => Date.now() - began > 300 && (await idle()) < 150,
      );
      gate.resolve();
      await service.close();
      expect(await redis.xinfo('CONSUMERS', backlog(), 'g/a')).to.eql([]);
    });

    it('does not run a request that nobody waits for', async () => {
      const service = harness.service();
      await service.unsubscribe(await service.respond('a', n => n, {group}));
      await expect(service.request('a', 1, {timeout: '20ms'})).to.be.rejected();
      const [[id]] = await waitFor(async () => {
        const entries = await redis.xrange(key(), '-', '+');
        return entries.length > 0 ? entries : undefined;
      });
      await waitFor(() => Date.now() > parseInt(id) + 50);
      const responder = harness.service();
      await responder.respond('a', n => n, {group});
      expect(await service.request('a', 2)).to.equal(2);
      expect(responder.stats().delivered).to.equal(1);
    });

    it('closes during a blocking read that would outlast the test', async () => {
      const service = harness.service({heartbeat: '1h', drainTimeout: '1h'});
      await harness.listen(service, 'a');
      await harness.listen(service, 'a', {group});
      const clients = () => redis.info('clients');
      await waitFor(async () => /blocked_clients:3\b/.test(await clients()));
      await service.close();
      await waitFor(async () => /connected_clients:1\b/.test(await clients()));
    });

    it('fails to start with a wrong password, and never shows it', async () => {
      await redis.acl('SETUSER', 'app', 'on', '>right', '~*', '&*', '+@all');
      const connect = (password: string) =>
        harness.service({url: server.url.replace('//', `//app:${password}@`)});
      const error = await expect(connect('s3cret').start()).to.be.rejectedWith({
        code: PubSubErrorCodes.AUTHENTICATION,
      });
      expect(inspect(error, {depth: 9})).not.to.match(/s3cret/);
      await connect('right').publish('a', 1);
    });

    it('connects over TLS', async () => {
      const tls = givenTlsFiles();
      const port = await freePort();
      const secure = await startRedis([
        ...['--tls-port', `${port}`, '--tls-auth-clients', 'no'],
        ...['--tls-cert-file', tls.certFile, '--tls-key-file', tls.keyFile],
      ]);
      const service = harness.service({
        url: `rediss://127.0.0.1:${port}`,
        connectOptions: {tls: {ca: tls.ca}},
      });
      try {
        await service.respond<number>('a', n => n + 1);
        expect(await service.request('a', 1)).to.equal(2);
      } finally {
        await service.close();
        await secure.stop();
        tls.remove();
      }
    });

    it('passes on a refusal, and stays connected', async () => {
      const service = harness.service();
      await redis.set(key(), 'not a stream');
      const refused = {code: PubSubErrorCodes.REFUSED, message: /WRONGTYPE/};
      await expect(service.publish('a', 1)).to.be.rejectedWith(refused);
      await expect(harness.listen(service, 'a')).to.be.rejectedWith(refused);
      expect(service.stats()).to.containEql({reconnects: 0, subscriptions: 0});
    });
  });
});
