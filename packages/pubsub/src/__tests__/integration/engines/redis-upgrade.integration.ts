import {expect} from '@loopback/testlab';
import {deferred, waitFor} from '@loopwire/test-support';
import {PubSubErrorCodes} from '../../../service';
import {range, sorted} from '../../../testing/harness';
import {useRedis} from '../../fixtures/redis-harness';
import {OlderInstance} from '../../fixtures/redis-v0.1';

const group = 'g';
const claimAfter = 300;

describe('the Redis engine, beside version 0.1', () => {
  const world = useRedis({claimAfter: `${claimAfter}ms`});
  const {harness} = world;
  let older: OlderInstance;
  beforeEach(() => (older = new OlderInstance(world.server.url, harness.root)));
  afterEach(() => older.kill());

  it('drains its group whole: what waits, is held and was handed back', async () => {
    const [crashed, left] = [
      await older.join(group, 'a'),
      await older.join(group, 'a'),
    ];
    await older.publish('a', range(20));
    await older.publish('noise', range(3000));
    await older.publish('a', range(300).slice(20));
    await crashed.fetch(5);
    await left.fetch(5);
    await left.leave();
    crashed.kill();
    const inbox = await harness.listen(harness.service(), 'a', {group});
    await inbox.take(300);
    await whenRouted();
    expect(sorted(inbox.payloads.filter(isNumber))).to.eql(range(300));
    expect(harness.failures).to.eql([]);
  });

  it('does not charge a message for its graceful stop', async () => {
    const member = await older.join(group, 'a');
    await older.publish('a', range(3));
    await member.fetch(3);
    await member.leave();
    const inbox = await harness.listen(harness.service(), 'a', {
      group,
      maxDeliveries: 1,
    });
    expect(await inbox.take(3)).to.eql(range(3));
  });

  it('replays what it has written', async () => {
    await older.publish('a', range(1500));
    const inbox = await harness.listen(harness.service(), 'a', {
      since: 1,
      onGap() {},
    });
    expect(await inbox.take(1500)).to.eql(range(1500));
  });

  it("keeps its idle group's messages from a busy topic", async () => {
    const member = await older.join(group, 'a');
    const service = harness.service({maxHistory: 200});
    await older.publish('a', range(5));
    await member.fetch(3);
    member.kill();
    for (const n of range(20)) {
      await service.publish('a', 5 + n);
      await harness.publishAll(service, 'noise', range(100));
    }
    expect(await world.redis.xlen(older.key)).to.be.below(500);
    const inbox = await harness.listen(service, 'a', {group});
    expect(await inbox.take(25)).to.eql(range(25));
    expect(harness.failures).to.eql([]);
  });

  it('shares a group with it, each message once, and takes over', async () => {
    const member = (await older.join(group, 'a')).run(60_000);
    const service = harness.service({claimAfter: 60});
    const inbox = await harness.listen(service, 'a', {group});
    const all = () => [...member.handled, ...inbox.payloads];
    let sent = 0;
    await waitFor(async () => {
      const numbers = range(200).map(() => sent++);
      await older.publish('a', numbers.slice(0, 100));
      await harness.publishAll(service, 'a', numbers.slice(100));
      return member.handled.length > 0 && inbox.payloads.length > 0;
    });
    await member.leave();
    await service.publish('a', sent++);
    await waitFor(() => all().length >= sent);
    expect(sorted(all())).to.eql(range(sent));
    expect([member.error, harness.failures]).to.eql([undefined, []]);
  });

  it('leaves it the work when the newer member goes again', async () => {
    const member = await older.join(group, 'a');
    const service = harness.service({claimAfter: 60});
    const gate = deferred();
    await service.subscribe('a', () => gate.promise, {group});
    await harness.publishAll(service, 'a', range(50));
    await waitFor(() => service.stats().buffered === 15);
    const closed = service.close();
    await waitFor(() => service.stats().buffered === 0);
    gate.resolve();
    await closed;
    member.run(60_000);
    await waitFor(() => member.handled.length >= 49);
    expect(sorted(member.handled)).to.eql(range(50).slice(1));
  });

  it('lets it into a group that a newer member has made', async () => {
    const service = harness.service({claimAfter: 60});
    const inbox = await harness.listen(service, 'a', {group});
    const member = (await older.join(group, 'a')).run(60_000);
    await harness.publishAll(service, 'a', range(500));
    const all = () => [...member.handled, ...inbox.payloads];
    await waitFor(() => all().length >= 500);
    expect(sorted(all())).to.eql(range(500));
    expect([member.error, harness.failures]).to.eql([undefined, []]);
  });

  it('loses nothing that came before it joined, with no newer instance up', async () => {
    await makeIdleGroup();
    await older.publish('a', range(10));
    await older.join(group, 'a');
    await older.publish('a', [10]);
    const inbox = await harness.listen(harness.service(), 'a', {group});
    expect(await inbox.take(11)).to.eql(range(11));
  });

  it('says so when it has trimmed what nobody had routed', async () => {
    await makeIdleGroup();
    await older.publish('a', range(1000), 100);
    const inbox = await harness.listen(harness.service(), 'a', {group});
    await harness.failure(PubSubErrorCodes.MESSAGES_LOST);
    await waitFor(() => inbox.payloads.includes(999));
  });

  it('says so, once, when it has trimmed past its own group', async () => {
    await older.join(group, 'a');
    await older.publish('a', range(1000), 100);
    const kept = await world.redis.xlen(older.key);
    const inbox = await harness.listen(harness.service(), 'a', {group});
    expect(sorted(await inbox.take(kept))).to.eql(range(1000).slice(-kept));
    expect(harness.failures.map(error => error.code)).to.eql([
      PubSubErrorCodes.MESSAGES_LOST,
    ]);
  });

  it("leaves another client's consumer group alone", async () => {
    await world.redis.xgroup('CREATE', older.key, 'audit', '0', 'MKSTREAM');
    await harness.publishAll(
      harness.service({maxHistory: 100}),
      'a',
      range(500),
    );
    expect(await world.redis.keys(world.key('group:*'))).to.eql([]);
    expect(await directGroups()).to.have.length(1);
  });

  async function makeIdleGroup(): Promise<void> {
    const service = harness.service();
    await harness.listen(service, 'a', {group});
    await service.close();
  }

  function directGroups(): Promise<unknown[]> {
    return world.redis.xinfo('GROUPS', older.key) as Promise<unknown[]>;
  }

  /** It takes a message to show that no older member waits. */
  async function whenRouted(): Promise<void> {
    await waitFor(async () => {
      await older.publish('a', ['probe']);
      return (await directGroups()).length === 0;
    });
  }

  function isNumber(value: unknown): boolean {
    return typeof value === 'number';
  }
});
