import {expect, sinon} from '@loopback/testlab';
import {deferred, freePort, startLink, waitFor} from '@loopwire/test-support';
import {PubSubErrorCodes, PubSubService} from '../../../service';
import {range} from '../../../testing/harness';
import {useRedis} from '../../fixtures/redis-harness';
import {OlderInstance} from '../../fixtures/redis-v0.1';

const group = 'g';
const body = 'x'.repeat(10_000);
const MB = 1024 * 1024;

describe('the Redis engine, at its limits', () => {
  const world = useRedis();
  const {harness, key} = world;
  const configure = (name: string, value: string | number) =>
    world.redis.config('SET', name, value);
  afterEach(async () => {
    sinon.restore();
    await configure('maxmemory', 0);
    await configure('min-replicas-to-write', 0);
    await world.redis.replicaof('NO', 'ONE');
    await world.redis.flushall();
  });

  describe('with a bound in bytes', () => {
    it('keeps about so many, and no group loses by it', async () => {
      const service = harness.service({maxHistoryBytes: MB});
      await service.unsubscribe(
        await service.subscribe('a', () => {}, {group}),
      );
      const since = new Date();
      await harness.publishAll(service, 'a', Array(500).fill(body));
      expect(await world.redis.xlen(key('stream'))).to.be.within(104, 140);
      await expect(harness.listen(service, 'a', {since})).to.be.rejectedWith({
        code: PubSubErrorCodes.SINCE_EXPIRED,
      });
      await (await harness.listen(service, 'a', {group})).take(500);
      expect(harness.failures).to.eql([]);
    });

    it('tells a subscriber that it has passed', async () => {
      const link = await startLink(world.server);
      const service = harness.service({url: link.url});
      const gap = deferred();
      try {
        await harness.listen(service, 'a', {onGap: () => gap.resolve()});
        link.refusing = true;
        link.cut();
        const writer = harness.service({maxHistoryBytes: 100_000});
        await harness.publishAll(writer, 'a', Array(100).fill(body));
        link.refusing = false;
        await gap.promise;
      } finally {
        await service.close();
        await link.stop();
      }
    });

    it('delivers a message that is larger than the bound', async () => {
      const service = harness.service({maxHistoryBytes: 1});
      const inbox = await harness.listen(service, 'a');
      for (const n of range(5)) {
        await service.publish('a', body.repeat(10));
        await inbox.take(n + 1);
      }
      expect(harness.failures).to.eql([]);
    });
  });

  describe('when Redis is full', () => {
    it('goes on publishing and joining, as all is acknowledged', async () => {
      await configure('maxmemory', '30mb');
      const service = harness.service();
      let handled = 0;
      await service.subscribe('a', () => handled++, {group});
      for (const round of range(80)) {
        await harness.publishAll(service, 'a', Array(100).fill(body));
        await waitFor(() => handled === (round + 1) * 100);
      }
      const late = await harness.listen(harness.service(), 'a', {
        group: 'late',
      });
      await service.publish('a', 1);
      expect(await late.take(1)).to.eql([1]);
      expect(harness.failures).to.eql([]);
      const used = /used_memory:(\d+)/.exec(await world.redis.info('memory'));
      expect(Number(used![1])).to.be.below(32 * MB);
    });

    it('makes room where version 0.1 has filled it, and keeps its group whole', async () => {
      await configure('maxmemory', '10mb');
      const older = new OlderInstance(world.server.url, harness.root);
      try {
        await older.join(group, 'a');
        await older.publish('a', range(10));
        const filling = older.publish('noise', Array(2000).fill(body));
        await expect(filling).to.be.rejectedWith(/OOM/);
        await older.client.ping();
        await configure('maxmemory', '9mb');
        const inbox = await harness.listen(harness.service(), 'a', {group});
        await waitFor(() => older.publish('a', [10]).then(() => true));
        expect(await inbox.take(11)).to.eql(range(11));
      } finally {
        older.kill();
      }
    });

    it('refuses rather than drop a backlog, is down, and recovers as that drains', async () => {
      const service = harness.service();
      await service.unsubscribe(
        await service.subscribe('a', () => {}, {group}),
      );
      await harness.publishAll(service, 'a', Array(1000).fill(body));
      await configure('maxmemory', '6mb');
      await whenHealth(service, 'down');
      expect(service.health().reason).to.match(/OOM/);
      const waiting = service.publish('a', 'end');
      const inbox = await harness.listen(harness.service(), 'a', {group});
      await waiting;
      expect((await inbox.before('end')).length).to.equal(1000);
      await whenHealth(service, 'up');
    });

    it('takes dead letters, without which a backlog could not drain', async () => {
      const service = harness.service();
      await service.unsubscribe(
        await service.subscribe('a', () => {}, {group}),
      );
      await harness.publishAll(service, 'a', Array(600).fill(body));
      await configure('maxmemory', '4mb');
      await whenHealth(service, 'down');
      const fail = () => Promise.reject(new Error('bad'));
      await service.subscribe('a', fail, {group, retry: []});
      await waitFor(() => service.stats().deadLetters === 600);
      await whenHealth(service, 'up');
      const lost = harness.failures.filter(
        it => it.code === PubSubErrorCodes.MESSAGES_LOST,
      );
      expect(lost[0].message).to.match(
        /full, so the group "g" loses its oldest dead letters/,
      );
      expect((await service.groups())[0].deadLetters).to.be.within(1, 599);
    });

    it('delivers none that it refuses, and all that it accepts', async () => {
      await configure('maxmemory', '8mb');
      const service = harness.service();
      await service.unsubscribe(
        await service.subscribe('a', () => {}, {group}),
      );
      const results = await Promise.allSettled(
        range(1500).map(n => service.publish('a', {n, body})),
      );
      const accepted = range(1500).filter(
        n => results[n].status === 'fulfilled',
      );
      const codes = results.map(
        it => it.status === 'rejected' && it.reason.code,
      );
      expect(new Set(codes)).to.eql(
        new Set([false, PubSubErrorCodes.UNAVAILABLE]),
      );
      const inbox = await harness.listen(service, 'a', {group});
      await service.publish('a', 'end');
      const got = (await inbox.before('end')) as Array<{n: number}>;
      expect(got.map(({n}) => n)).to.eql(accepted);
    });
  });

  describe('when Redis takes no writes', () => {
    it('is down for want of replicas, with nothing published', async () => {
      const service = harness.service();
      await service.start();
      await configure('min-replicas-to-write', 1);
      await whenHealth(service, 'down');
      const waiting = service.publish('a', 1);
      await configure('min-replicas-to-write', 0);
      await waiting;
      expect(service.health().status).to.equal('up');
    });

    it('is down on a replica, which it can still read', async () => {
      await world.redis.xadd(key('stream'), '*', 'topic', 'a', 'body', 1);
      await world.redis.replicaof('127.0.0.1', await freePort());
      const service = harness.service();
      const inbox = await harness.listen(service, 'a', {since: 1, onGap() {}});
      expect(await inbox.take(1)).to.eql([1]);
      await whenHealth(service, 'down');
      await world.redis.replicaof('NO', 'ONE');
      await whenHealth(service, 'up');
    });

    it('does not call a message refused that is in the stream', async () => {
      await world.redis.acl(
        'SETUSER',
        'app',
        'on',
        '>pw',
        '~*',
        '+@all',
        '-xtrim',
      );
      const url = world.server.url.replace('//', '//app:pw@');
      const service = harness.service({url, maxHistory: 1});
      await harness.publishAll(service, 'a', range(300));
      expect(await world.redis.xlen(key('stream'))).to.equal(300);
      await harness.failure(PubSubErrorCodes.REFUSED);
    });

    it('serves a subscriber whose account may only read', async () => {
      await world.redis.acl(
        'SETUSER',
        'viewer',
        'on',
        '>pw',
        '~*',
        '+@read',
        '+@connection',
        '+info',
      );
      const url = world.server.url.replace('//', '//viewer:pw@');
      const inbox = await harness.listen(harness.service({url}), 'a');
      await harness.service().publish('a', 1);
      expect(await inbox.take(1)).to.eql([1]);
      expect(harness.failures).to.eql([]);
    });
  });

  for (const hours of [-1, 1]) {
    describe(`when our clock is ${hours} hour off`, () => {
      function shiftClock(): void {
        const now = Date.now;
        sinon.replace(Date, 'now', () => now() + hours * 3_600_000);
      }

      it('replays from a time, and gives times, by our own', async () => {
        shiftClock();
        const service = harness.service();
        await service.publish('a', 'old');
        const sent = Date.now();
        // Well beyond what the round trip leaves in doubt.
        await waitFor(() => Date.now() > sent + 300);
        const since = new Date(Date.now());
        await service.publish('a', 'new');
        const inbox = await harness.listen(service, 'a', {since});
        expect(await inbox.take(1)).to.eql(['new']);
        const {time} = inbox.messages[0];
        expect(time.getTime()).to.be.within(sent, Date.now() + 300);
        const again = await harness.listen(service, 'a', {since: time});
        expect(await again.take(1)).to.eql(['new']);
        expect(harness.failures).to.eql([]);
      });

      it('answers requests, and drops expired ones, after it has jumped', async () => {
        const service = harness.service();
        await service.unsubscribe(await service.respond('a', n => n, {group}));
        shiftClock();
        await expect(
          service.request('a', 1, {timeout: '20ms'}),
        ).to.be.rejected();
        const [id] = await waitFor(
          async () => (await world.redis.xrange(key('stream'), '-', '+'))[0],
        );
        await waitFor(() => new Date().getTime() > parseInt(id) + 300);
        await service.respond('a', n => n, {group});
        expect(await service.request('a', 2)).to.equal(2);
        expect(service.stats().delivered).to.equal(1);
      });
    });
  }

  function whenHealth(service: PubSubService, status: string) {
    return waitFor(() => service.health().status === status);
  }
});
