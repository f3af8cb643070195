import {expect} from '@loopback/testlab';
import {deferred, startLink, waitFor} from '@loopwire/test-support';
import {Message, PubSubErrorCodes, PubSubService} from '../../../service';
import {range, sorted} from '../../../testing/harness';
import {expectLetterV1, LETTER_V1} from '../../fixtures/dead-letter-v1';
import {useRedis} from '../../fixtures/redis-harness';
import {OlderInstance} from '../../fixtures/redis-v0.1';

const group = 'g';
const ordered = {group, orderBy: '{id}'};
const FILTER = 'issues/{id}';

describe("the Redis engine's order and dead letters", () => {
  const world = useRedis();
  const {harness, key} = world;
  const membersSeenBy = (service: PubSubService, count: number) =>
    waitFor(async () => (await service.groups())[0].members === count);

  it('spreads even a few keys over the members', async () => {
    const shares = [0, 0];
    const service = harness.service({claimAfter: '600ms'});
    const join = (index: number) =>
      service.subscribe(
        FILTER,
        async () => {
          shares[index]++;
          await world.redis.ping();
        },
        ordered,
      );
    await join(0);
    await join(1);
    // One member could hold all four keys, and take each next message at once.
    await waitFor(async () => {
      shares.fill(0);
      await Promise.all(
        range(4).map(id =>
          harness.publishAll(service, `issues/${id}`, range(100)),
        ),
      );
      await waitFor(() => shares[0] + shares[1] === 400);
      return Math.min(...shares) > 120;
    });
  });

  it('lets no other member overtake a handler that runs through a reconnection', async () => {
    const link = await startLink(world.server);
    const [cutOff, other] = [
      harness.service({url: link.url}),
      harness.service(),
    ];
    const gate = deferred();
    const log: string[] = [];
    const work = async (step: number) => {
      log.push(`begin ${step}`);
      await gate.promise;
      log.push(`end ${step}`);
    };
    try {
      await cutOff.subscribe(FILTER, work, ordered);
      await harness.publishAll(other, 'issues/1', range(2));
      await waitFor(() => log.length === 1);
      await other.subscribe(FILTER, work, ordered);
      link.cut();
      await waitFor(
        () => cutOff.stats().reconnects > 0 && cutOff.health().status === 'up',
      );
      gate.resolve();
      await waitFor(async () => (await other.groups())[0].waiting === 0);
      expect(log).to.eql(['begin 0', 'end 0', 'begin 1', 'end 1']);
    } finally {
      await cutOff.close();
      await link.stop();
    }
  });

  for (const orderBy of [undefined, '{id}']) {
    it(`gives another member what waits behind a hung handler${orderBy ? ', with orderBy' : ''}`, async () => {
      const service = harness.service({claimAfter: '300ms'});
      const gate = deferred();
      await service.subscribe(FILTER, () => gate.promise, {group, orderBy});
      await Promise.all(
        range(10).map(id => service.publish(`issues/${id}`, id)),
      );
      await waitFor(() => service.stats().buffered === 9);
      const inbox = await harness.listen(service, FILTER, {
        group,
        orderBy,
        maxDeliveries: 2,
      });
      expect(sorted(await inbox.take(9))).to.eql(range(10).slice(1));
      gate.resolve();
    });
  }

  it('lets a late answer release no key that another member has taken', async () => {
    const link = await startLink(world.server);
    const options = {claimAfter: '300ms'};
    const [cutOff, other] = [
      harness.service({...options, url: link.url}),
      harness.service(options),
    ];
    const [late, gate] = [deferred(), deferred()];
    const begun: unknown[] = [];
    try {
      await cutOff.subscribe(
        FILTER,
        n => (begun.push(n), late.promise),
        ordered,
      );
      await harness.publishAll(other, 'issues/1', range(2));
      await waitFor(() => begun.length === 1);
      link.refusing = true;
      link.cut();
      await other.subscribe(
        FILTER,
        n => (begun.push(n), gate.promise),
        ordered,
      );
      await waitFor(() => begun.length === 2);
      late.resolve();
      link.refusing = false;
      await waitFor(
        () => cutOff.stats().reconnects > 0 && cutOff.health().status === 'up',
      );
      await cutOff.close();
      expect([begun, (await other.groups())[0].waiting]).to.eql([[0, 0], 2]);
    } finally {
      gate.resolve();
      await cutOff.close();
      await link.stop();
    }
  });

  it('bounds a key that is stuck, and takes nothing from the others', async () => {
    const service = harness.service({maxHistory: 100});
    const gate = deferred();
    const handled: Record<string, number[]> = {stuck: [], other: []};
    const work = async (step: number, {params}: Message) => {
      await gate.promise;
      handled[params.id].push(step);
    };
    await service.subscribe(FILTER, work, ordered);
    for (const step of range(300)) {
      await service.publish('issues/stuck', step);
      if (step % 30 === 0) await service.publish('issues/other', step / 30);
    }
    await harness.failure(PubSubErrorCodes.MESSAGES_LOST);
    await waitFor(async () => (await service.groups())[0].waiting <= 110);
    gate.resolve();
    await waitFor(
      () =>
        handled.stuck.length +
          handled.other.length +
          service.stats().trimmed ===
        310,
    );
    expect(handled.other).to.eql(range(10));
    expect(handled.stuck).to.eql([
      0,
      ...range(300).slice(1 - handled.stuck.length),
    ]);
  });

  it('builds its index again, and leaves nothing in it', async () => {
    const service = harness.service();
    const gate = deferred();
    const handled: number[][] = [[], []];
    const work = async (step: number, {params}: Message) => {
      await gate.promise;
      handled[Number(params.id)].push(step);
    };
    await service.subscribe(FILTER, work, {...ordered, concurrency: 8});
    for (const id of range(2))
      await harness.publishAll(service, `issues/${id}`, range(1500));
    const index = key('order:g/issues/+');
    await waitFor(
      async () => (await world.redis.hget(index, '#entries')) === '3000',
    );
    await world.redis.del(index);
    gate.resolve();
    await waitFor(() => handled.flat().length === 3000);
    expect(handled).to.eql([range(1500), range(1500)]);
    await waitFor(async () => (await world.redis.hlen(index)) === 6);
    expect(await world.redis.xlen(key('group:g/issues/+'))).to.equal(0);
  });

  it('goes on with a key whose next message somebody has deleted', async () => {
    const service = harness.service();
    const gate = deferred();
    const handled: unknown[] = [];
    await service.subscribe(
      FILTER,
      n => gate.promise.then(() => handled.push(n)),
      ordered,
    );
    await harness.publishAll(service, 'issues/1', range(3));
    await waitFor(
      async () =>
        (await world.redis.hget(key('order:g/issues/+'), '#entries')) === '3',
    );
    const [, [second]] = await world.redis.xrange(
      key('group:g/issues/+'),
      '-',
      '+',
    );
    await world.redis.xdel(key('group:g/issues/+'), second);
    gate.resolve();
    await waitFor(() => handled.length === 2);
    expect(handled).to.eql([0, 2]);
  });

  it('orders what a group of version 0.1 has left: held, handed back and waiting', async () => {
    const older = new OlderInstance(world.server.url, harness.root);
    try {
      const crashed = await older.join(group, 'issues/+');
      const left = await older.join(group, 'issues/+');
      await older.publish('issues/1', range(50));
      await crashed.fetch(5);
      await left.fetch(5);
      await left.leave();
      crashed.kill();
      const service = harness.service({claimAfter: '300ms'});
      const inbox = await harness.listen(service, FILTER, {
        ...ordered,
        concurrency: 8,
      });
      expect(await inbox.take(50)).to.eql(range(50));
    } finally {
      older.kill();
    }
  });

  it('stops counting a member that has crashed', async () => {
    const options = {claimAfter: '300ms'};
    const {service: doomed, crash} = harness.crashable(options);
    const service = harness.service(options);
    await harness.listen(doomed, FILTER, ordered);
    await membersSeenBy(service, 1);
    crash();
    await membersSeenBy(service, 0);
  });

  it('keeps a dead letter whose group has been deleted', async () => {
    const service = harness.service();
    const id = await service.subscribe(
      'a',
      () => Promise.reject(new Error('bad')),
      {group, retry: []},
    );
    await service.publish('a', 1);
    const letter = await waitFor(async () => (await service.deadLetters())[0]);
    await service.unsubscribe(id);
    await world.redis.del(key('group:g/a'));
    await service.publish('a', 2);
    await expect(service.redeliver(letter.id)).to.be.rejectedWith({
      code: PubSubErrorCodes.UNROUTED,
    });
    await harness.listen(service, 'a', {group});
    expect(await service.deadLetters()).to.eql([letter]);
  });

  it('counts a group once where two routes lead to it', async () => {
    const service = harness.service({routes: {'issues/#': world.server.url}});
    await service.unsubscribe(
      await service.subscribe(FILTER, () => {}, {group}),
    );
    await service.publish('issues/1', 1);
    expect(await service.groups()).to.containDeep([{waiting: 1}]);
  });

  it('opens a dead letter of format 1', async () => {
    const {id, bytes, redis} = LETTER_V1;
    const service = harness.service();
    await service.unsubscribe(
      await service.subscribe(FILTER, () => {}, {group}),
    );
    await world.redis.rpush(key(redis.ids), id);
    await world.redis.hset(key(redis.letters), id, bytes);
    await expectLetterV1(harness, service);
  });
});
