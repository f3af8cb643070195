import {expect} from '@loopback/testlab';
import {deferred, startLink, waitFor} from '@loopwire/test-support';
import {readFileSync} from 'node:fs';
import {join} from 'node:path';
import {PubSubErrorCodes, PubSubService} from '../../../service';
import {range, sorted} from '../../../testing/harness';
import {parseFilter} from '../../../topics/filter';
import {useRedis} from '../../fixtures/redis-harness';

const FIXTURES = join(__dirname, '../../../../src/__tests__/fixtures');
const group = 'g';

describe("the Redis engine's groups", () => {
  const world = useRedis({claimAfter: '300ms'});
  const {harness, key} = world;

  it('keeps an idle group its 300 messages among 300,000, at the defaults', async () => {
    const service = harness.service({claimAfter: undefined});
    await makeIdleGroup(service, 'quiet');
    for (const n of range(300)) {
      await service.publish('quiet', n);
      await harness.publishAll(service, 'busy', range(1000));
    }
    expect(await world.redis.xlen(key('stream'))).to.be.within(
      100_000,
      100_200,
    );
    const inbox = await harness.listen(service, 'quiet', {
      group,
      durable: true,
    });
    expect(await inbox.take(300)).to.eql(range(300));
    expect(harness.failures).to.eql([]);
    await world.redis.del(key('stream'));
  });

  it("does so among another client's entries, which any instance routes", async () => {
    const service = harness.service({maxHistory: 100});
    await makeIdleGroup(service, 'quiet');
    const adding = world.redis.pipeline();
    for (const n of range(5000)) {
      const topic = n % 100 ? 'busy' : 'quiet';
      adding.xadd(key('stream'), '*', 'topic', topic, 'body', n / 100);
    }
    await adding.exec();
    await waitFor(async () => (await world.redis.xlen(key('stream'))) <= 200);
    const inbox = await harness.listen(service, 'quiet', {group});
    expect(await inbox.take(50)).to.eql(range(50));
  });

  it("routes another client's entry ahead of a later one of ours", async () => {
    const service = harness.service();
    const inbox = await harness.listen(service, 'a', {group});
    const fields = range(5000).flatMap(n => [`field${n}`, 'x']);
    for (const n of range(10)) {
      await world.redis.xadd(
        key('stream'),
        '*',
        'topic',
        'a',
        'body',
        2 * n,
        ...fields,
      );
      await service.publish('a', 2 * n + 1);
    }
    expect(await inbox.take(20)).to.eql(range(20));
  });

  it('sends a member nothing of other topics, and stores none for it', async () => {
    const service = harness.service();
    const inbox = await harness.listen(service, 'quiet', {group});
    await harness.publishAll(service, 'busy', range(2000));
    await service.publish('quiet', 'only');
    await inbox.take(1);
    const info = await world.redis.xinfo('STREAM', key('group:g/quiet'));
    const fields = info as unknown[];
    expect(fields[fields.indexOf('entries-added') + 1]).to.equal(1);
    await waitFor(async () => !(await world.redis.xlen(key('group:g/quiet'))));
  });

  it('routes each topic to the groups whose filters match it', async () => {
    const grow = (starts: string[], levels: string[]): string[] =>
      starts.flatMap(start => levels.map(level => `${start}/${level}`));
    const heads = ['a', '$s', '', '+'];
    const pairs = grow(heads, ['a', '', '+']);
    const filters = [
      '#',
      'a',
      '$s',
      '+',
      ...pairs,
      ...grow([...heads, ...pairs], ['#', '%.']),
    ];
    const two = grow(['a', 'b', '$s', ''], ['a', '', '=']);
    const topics = ['a', 'b', '$s', ...two, ...grow(two, ['%.', 'a/b'])];
    const service = harness.service();
    for (const filter of filters) await makeIdleGroup(service, filter);
    await Promise.all(topics.map(topic => service.publish(topic, 1)));
    for (const filter of filters) {
      const entries = await world.redis.xrange(
        key(`group:g/${filter}`),
        '-',
        '+',
      );
      expect(entries.map(([, fields]) => fields[5])).to.eql(
        topics.filter(topic => parseFilter(filter).matches(topic)),
        filter,
      );
    }
  });

  it('counts exactly what is trimmed from a backlog, and tells it once', async () => {
    const writer = harness.service({maxHistory: 100});
    await makeIdleGroup(writer, 'a');
    await harness.publishAll(writer, 'a', range(357));
    const reader = harness.service();
    const inbox = await harness.listen(reader, 'a', {group});
    expect(await inbox.take(100)).to.eql(range(357).slice(257));
    await harness.listen(reader, 'a', {group});
    expect(reader.stats().trimmed).to.equal(257);
    expect(harness.failures).to.have.length(1);
    expect(harness.failures[0].code).to.equal(PubSubErrorCodes.MESSAGES_LOST);
    expect(harness.failures[0].message).to.match(/"g" has lost 257 /);
  });

  it('counts neither what a member holds nor what is acknowledged', async () => {
    const service = harness.service({maxHistory: 10});
    const gate = deferred();
    const seen: number[] = [];
    const work = (n: number) => (seen.push(n), n === 0 ? gate.promise : n);
    const options = {group, prefetch: 2, concurrency: 2};
    await service.subscribe<number>('a', work, options);
    for (const n of range(50)) {
      await service.publish('a', n);
      await waitFor(() => seen.length > n);
    }
    await service.publish('a', 0);
    await waitFor(() => seen.length === 51);
    await harness.publishAll(service, 'a', range(26).slice(1));
    await waitFor(() => service.stats().trimmed === 15);
    gate.resolve();
    await waitFor(() => seen.length === 61);
    expect(seen.slice(51)).to.eql(range(26).slice(16));
    expect(service.stats().trimmed).to.equal(15);
  });

  it("keeps to the publishers' bounds, whatever a consumer's are", async () => {
    const [writer, reader] = [
      harness.service(),
      harness.service({maxHistory: 1}),
    ];
    await makeIdleGroup(reader, 'a');
    await harness.publishAll(writer, 'a', range(500));
    const inbox = await harness.listen(reader, 'a', {group});
    expect(await inbox.take(500)).to.eql(range(500));
    expect(await world.redis.xlen(key('stream'))).to.equal(500);
  });

  it('forgets a group whose stream is deleted', async () => {
    const service = harness.service();
    await makeIdleGroup(service, 'a');
    await world.redis.del(key('group:g/a'));
    await service.publish('a', 1);
    expect(await world.redis.keys(key('group:*'))).to.eql([]);
    expect(await world.redis.hexists(key('state'), 'route:a')).to.equal(0);
  });

  it('gets what was published while Redis had forgotten it, and warns', async () => {
    const link = await startLink(world.server);
    const service = harness.service({url: link.url});
    try {
      const inbox = await harness.listen(service, 'a', {group});
      link.refusing = true;
      link.cut();
      await world.redis.flushall();
      await harness.publishAll(harness.service(), 'a', range(50));
      link.refusing = false;
      expect(await inbox.take(50)).to.eql(range(50));
      await harness.failure(PubSubErrorCodes.MESSAGES_LOST);
    } finally {
      await service.close();
      await link.stop();
    }
  });

  it('goes on when the routes are evicted, or the scripts flushed', async () => {
    const service = harness.service();
    const inbox = await harness.listen(service, 'a', {group});
    await world.redis.multi().del(key('state')).script('FLUSH').exec();
    await harness.publishAll(service, 'a', range(10));
    expect(await inbox.take(10)).to.eql(range(10));
  });

  it('warns a group that had no member when the routes were evicted', async () => {
    const service = harness.service();
    await makeIdleGroup(service, 'a');
    await service.publish('a', 'kept');
    await world.redis.del(key('state'));
    const inbox = await harness.listen(service, 'a', {group});
    await harness.failure(PubSubErrorCodes.MESSAGES_LOST);
    expect(await inbox.take(1)).to.eql(['kept']);
  });

  it('takes any printable text for the name of a group', async () => {
    const service = harness.service();
    const names = ['a/b', 'a b', '%2F', 'é+#'];
    const inboxes = await Promise.all(
      names.map(name => harness.listen(service, 'a b', {group: name})),
    );
    await service.publish('a b', 1);
    for (const inbox of inboxes) expect(await inbox.take(1)).to.eql([1]);
  });

  it('charges no delivery for a lost link', async () => {
    const link = await startLink(world.server);
    const service = harness.service({url: link.url, claimAfter: 60});
    const gate = deferred();
    const seen = new Set<number>();
    const work = (n: number) => (seen.add(n), gate.promise);
    try {
      await service.subscribe<number>('a', work, {group, maxDeliveries: 2});
      await harness.publishAll(service, 'a', range(5));
      for (const n of range(3)) {
        await waitFor(
          () =>
            service.stats().reconnects === n && service.stats().buffered >= 4,
        );
        link.cut();
      }
      await waitFor(() => service.stats().reconnects === 3);
      gate.resolve();
      await waitFor(() => seen.size === 5);
      expect(service.stats().deadLetters).to.equal(0);
    } finally {
      await service.close();
      await link.stop();
    }
  });

  it("takes a dead member's messages one at a time, the least suspect first", async () => {
    const service = harness.service();
    await makeIdleGroup(service, 'a');
    await harness.publishAll(service, 'a', range(5));
    const backlog = key('group:g/a');
    await world.redis.xreadgroup(
      'GROUP',
      'g/a',
      'dead',
      'STREAMS',
      backlog,
      '>',
    );
    const [[first]] = await world.redis.xrange(backlog, '-', '+');
    await world.redis.xclaim(
      backlog,
      'g/a',
      'dead',
      0,
      first,
      'RETRYCOUNT',
      3,
      'JUSTID',
    );
    const counts: unknown[] = [];
    const work = async (n: number) => {
      const rows = await world.redis.xpending(backlog, 'g/a', '-', '+', 9);
      const held = (rows as string[][]).filter(row => row[1] !== 'dead');
      counts.push([n, held.map(row => row[3])]);
    };
    await service.subscribe<number>('a', work, {group, concurrency: 5});
    await waitFor(() => counts.length === 5);
    expect(counts).to.eql([
      [1, [2]],
      [2, [2]],
      [3, [2]],
      [4, [2]],
      [0, [4]],
    ]);
  });

  it('reads version 1 of the stored groups', async () => {
    const text = readFileSync(join(FIXTURES, 'redis-groups-v1.json'), 'utf8');
    const fixture: {
      streams: Record<string, Record<string, string[]>>;
      group: [string, string];
      state: Record<string, string>;
      segments: string[];
    } = JSON.parse(text);
    const {redis} = world;
    for (const [name, entries] of Object.entries(fixture.streams)) {
      for (const [id, fields] of Object.entries(entries)) {
        await redis.xadd(name, id, ...fields);
      }
    }
    await redis.xgroup('CREATE', ...fixture.group, '0');
    await redis.hset('loopwire:pubsub:state', fixture.state);
    await redis.rpush('loopwire:pubsub:segments', ...fixture.segments);
    const service = harness.service({namespace: undefined});
    const inbox = await harness.listen(service, 'devices/+/name', {
      group: 'registry',
    });
    await service.publish('devices/9/name', 4);
    expect(sorted(await inbox.take(4))).to.eql([1, 2, 3, 4]);
    expect(inbox.messages[0]).to.containEql({
      id: '1700000000000-0',
      topic: 'devices/6/name',
      time: new Date(1700000000000),
    });
    expect(service.stats().trimmed).to.equal(4);
  });

  it('refuses a later version of them', async () => {
    await world.redis.hset(key('state'), 'v', 2);
    const refused = {code: PubSubErrorCodes.REFUSED, message: /version 2/};
    const service = harness.service();
    await expect(service.publish('a', 1)).to.be.rejectedWith(refused);
    await expect(harness.listen(service, 'a', {group})).to.be.rejectedWith(
      refused,
    );
    expect(await world.redis.exists(key('stream'))).to.equal(0);
  });

  async function makeIdleGroup(service: PubSubService, filter: string) {
    await service.unsubscribe(
      await service.subscribe(filter, () => {}, {group}),
    );
  }
});
