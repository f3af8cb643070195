import {expect} from '@loopback/testlab';
import {
  deferred,
  startLink,
  startMosquitto,
  waitFor,
} from '@loopwire/test-support';
import {connectAsync} from 'mqtt';
import {PubSubErrorCodes, PubSubService} from '../../../service';
import {range, sorted} from '../../../testing/harness';
import {useMosquitto} from '../../fixtures/mqtt-harness';
import {startMqttRelay} from '../../fixtures/mqtt-relay';
import {givenTlsFiles} from '../../fixtures/tls-files';

const group = 'g';

describe("the MQTT engine's groups", () => {
  const world = useMosquitto();
  const {harness, keep} = world;

  for (const qos of [1, 2] as const) {
    it(`leaves a backlog at the broker, by prefetch, at QoS ${qos}`, async () => {
      const relay = await keep(startMqttRelay(world.broker, {}));
      const worker = harness.service({url: relay.url});
      let handled = 0;
      let ahead = 0;
      const gate = deferred();
      const work = async (n: number) => {
        await gate.promise;
        // A round trip, in which the broker sends all that it means to.
        await worker.publish('unheard', n);
        ahead = Math.max(ahead, relay.delivered - handled);
        if (n === handled) handled++;
      };
      await worker.subscribe<number>('a', work, {group, prefetch: 4, qos});
      const writer = harness.service();
      await Promise.all(range(200).map(n => writer.publish('a', n, {qos})));
      await worker.publish('unheard', 0);
      await waitFor(() => relay.delivered >= 4);
      expect(relay.delivered).to.equal(4);
      gate.resolve();
      await waitFor(() => handled === 200);
      // Mosquitto 2.0.11 goes beyond it at first.
      expect(ahead).to.be.within(4, 12);
    });
  }

  it('lets other handlers, subscribers and requests pass one that is stuck', async () => {
    const service = harness.service();
    const gate = deferred();
    let handled = 0;
    const work = (n: number) => (n === 0 ? gate.promise : handled++);
    await service.subscribe<number>('a', work, {
      group,
      concurrency: 2,
      prefetch: 2,
    });
    const stuck = await givenStuckMember(service, 'b');
    await harness.publishAll(service, 'b', range(100));
    await harness.publishAll(service, 'a', range(100));
    await waitFor(() => handled === 99);
    await service.respond<number>('c', n => n + 1, {group});
    expect(await service.request('c', 1)).to.equal(2);
    gate.resolve();
    stuck.release();
  });

  for (const [filter, prefetch] of [
    ['a/+', 16],
    ['#', undefined],
  ] as const) {
    it(`hands a closed member's share of ${filter} to another, and to nobody else`, async () => {
      const [slow, other] = [harness.service(), harness.service()];
      const stuck = await givenStuckMember(slow, filter, prefetch);
      const inbox = await harness.listen(other, filter, {group});
      const audit = await harness.listen(other, '#', {group: 'audit'});
      const plain = await harness.listen(other, '#');
      await Promise.all(
        range(400).map(n => other.publish('a/1', n, {headers: {n: `${n}`}})),
      );
      const closed = slow.close();
      await inbox.take(400 - 16);
      stuck.release();
      await closed;
      expect(sorted([...stuck.seen, ...inbox.payloads])).to.eql(range(400));
      await other.publish('a/1', 'end');
      expect(await plain.before('end')).to.eql(range(400));
      expect(await audit.before('end')).to.eql(range(400));
      for (const message of inbox.messages.slice(0, 400 - 16)) {
        expect(message).to.eql(plain.messages[message.payload as number]);
      }
      expect(harness.failures).to.eql([]);
    });
  }

  it('hands over what it has not begun when it is unsubscribed', async () => {
    const service = harness.service();
    const stuck = await givenStuckMember(service, 'a');
    const inbox = await harness.listen(service, 'a', {group});
    await harness.publishAll(service, 'a', range(400));
    await waitFor(() => stuck.seen.length === 1);
    await service.unsubscribe(stuck.id);
    await inbox.take(399);
    stuck.release();
    expect(sorted([...stuck.seen, ...inbox.payloads])).to.eql(range(400));
  });

  it('loses nothing when two members close at once', async () => {
    const services = [harness.service(), harness.service()];
    const members = [
      await givenStuckMember(services[0], 'a'),
      await givenStuckMember(services[1], 'a'),
    ];
    await harness.publishAll(services[0], 'a', range(400));
    const closed = services.map(service => service.close());
    for (const member of members) member.release();
    await Promise.all(closed);
    expect(sorted(members.flatMap(it => it.seen))).to.eql(range(400));
  });

  it('lets the last member finish what the broker holds for it', async () => {
    const service = harness.service();
    await harness.listen(harness.service(), '#');
    const member = await givenStuckMember(service, 'a', 16);
    await harness.publishAll(service, 'a', range(400));
    const closed = service.close();
    member.release();
    await closed;
    expect([member.seen, harness.failures]).to.eql([range(400), []]);
  });

  it('counts what the last member leaves unhandled', async () => {
    const service = harness.service();
    const member = await givenStuckMember(service, 'a');
    await harness.publishAll(service, 'a', range(100));
    await service.unsubscribe(member.id);
    member.release();
    await harness.failure(PubSubErrorCodes.MESSAGES_LOST);
    expect(harness.failures.map(error => error.message)).to.eql([
      'The group "g" has lost 99 of its messages, which no member took over',
    ]);
  });

  it('warns when a member is cut off from a backlog, and joins again', async () => {
    const link = await keep(startLink(world.broker));
    const service = harness.service({url: link.url});
    const member = await givenStuckMember(service, 'a', 16);
    await harness.publishAll(service, 'a', range(100));
    await waitFor(() => service.stats().buffered === 15);
    link.cut();
    await harness.failure(PubSubErrorCodes.MESSAGES_LOST);
    member.release();
    await waitFor(() => service.stats().reconnects > 0);
    await service.publish('a', 100);
    await waitFor(() => member.seen.includes(100));
    expect(member.seen).to.eql([...range(16), 100]);
  });

  it('keeps to a client that the user has named or lent, and hands over too', async () => {
    const relay = await keep(startMqttRelay(world.broker, {}));
    const client = await connectAsync(relay.url, {protocolVersion: 5});
    await keep({stop: () => client.endAsync()});
    const lent = harness.service({url: undefined, client});
    const named = harness.service({
      url: relay.url,
      connectOptions: {clientId: harness.root},
    });
    const stuck = await givenStuckMember(lent, 'a');
    const inboxes = [
      await harness.listen(named, 'a', {group}),
      await harness.listen(named, 'a', {group}),
    ];
    const passed = () => inboxes.flatMap(inbox => inbox.payloads);
    await harness.publishAll(named, 'a', range(400));
    const closed = lent.close();
    await waitFor(() => passed().length === 400 - 16);
    stuck.release();
    await closed;
    expect(sorted([...stuck.seen, ...passed()])).to.eql(range(400));
    expect(relay.packets.filter(it => it.cmd === 'connect')).to.have.length(2);
  });

  it("gives a member's connection the account and transport, but not the will", async () => {
    const relay = await keep(startMqttRelay(world.broker, {}));
    const will = {topic: 'gone', payload: 'x'};
    const url = relay.url.replace('//', '//app:p%40ss@');
    await harness.listen(harness.service({url, connectOptions: {will}}), 'a', {
      group,
    });
    const connects = relay.packets.flatMap(it =>
      it.cmd === 'connect' ? [it] : [],
    );
    expect(
      connects.map(it => [it.username, `${it.password}`, !!it.will]),
    ).to.eql([
      ['app', 'p@ss', true],
      ['app', 'p@ss', false],
    ]);
  });

  it('shares the one connection where a second would end the first', async () => {
    const account = {username: 'app', password: 'pw'};
    const settings = ['use_username_as_clientid true'];
    const {url} = await keep(startMosquitto({account, settings}));
    await expectSharing(harness.service({url, connectOptions: account}));
  });

  it('shares the one connection where a second is refused', async () => {
    const link = await keep(startLink(world.broker));
    const service = harness.service({url: link.url});
    await service.start();
    link.refusing = true;
    await expectSharing(service);
  });

  it('keeps the order while a backlog builds and drains', async () => {
    const service = harness.service();
    const inbox = await harness.listen(service, 'a', {group, prefetch: 4});
    await harness.publishAll(service, 'a', range(900));
    expect(await inbox.take(900)).to.eql(range(900));
  });

  it('gets as long a backlog as the broker is set to keep', async () => {
    const settings = ['max_queued_messages 0'];
    const {url} = await keep(startMosquitto({settings}));
    const service = harness.service({url});
    const member = await givenStuckMember(service, 'a', 16);
    await harness.publishAll(service, 'a', range(3000));
    expect(service.stats().buffered).to.equal(15);
    member.release();
    await waitFor(() => member.seen.length === 3000);
    expect(member.seen).to.eql(range(3000));
  });

  it('loses nothing to the queue limit of the broker, by default', async () => {
    const service = harness.service();
    const member = await givenStuckMember(service, 'a');
    await harness.publishAll(service, 'a', range(3000));
    member.release();
    await waitFor(() => member.seen.length === 3000);
    expect([member.seen, harness.failures]).to.eql([range(3000), []]);
  });

  it('says when its memory is full, and leaves the rest at the broker', async () => {
    const settings = ['max_queued_messages 0', 'max_inflight_messages 1000'];
    const broker = await keep(startMosquitto({settings}));
    const relay = await keep(startMqttRelay(broker, {}));
    const member = await givenStuckMember(
      harness.service({url: relay.url}),
      'a',
    );
    const writer = harness.service({url: broker.url});
    for (const thousand of range(103)) {
      const batch = range(1000).map(n => thousand * 1000 + n);
      await harness.publishAll(writer, 'a', batch);
    }
    await harness.failure(PubSubErrorCodes.OVERFLOW);
    expect(relay.delivered).to.be.within(100_000, 102_999);
    member.release();
    await waitFor(() => member.seen.length === 103_000, 60_000);
    expect(member.seen.every((n, index) => n === index)).to.be.true();
    expect(harness.failures.map(error => error.message)).to.match([
      /100000 messages behind. The broker holds the rest/,
    ]);
    expect(harness.failures).to.have.length(1);
  }).timeout(180_000);

  it('says when a member stays behind by the prefetch that it was given', async () => {
    const service = harness.service({heartbeat: '1s'});
    const member = await givenStuckMember(service, 'a', 4);
    await harness.publishAll(service, 'a', range(10));
    await harness.failure(PubSubErrorCodes.OVERFLOW);
    member.release();
    expect(harness.failures[0].message).to.match(/"prefetch".*queue limit/);
  });

  it('sends a dead letter without the headers that would make it too large', async () => {
    const {url} = await keep(
      startMosquitto({settings: ['max_packet_size 2000']}),
    );
    const service = harness.service({url});
    const letters = await harness.listen(service, 'dead-letter/#');
    const fail = () => Promise.reject(new Error('e'.repeat(1000)));
    await service.subscribe('a', fail, {group, retry: []});
    await service.publish('a', 'b'.repeat(1500));
    await letters.take(1);
    const [letter] = letters.messages;
    expect(letter.payload).to.equal('b'.repeat(1500));
    expect(letter.headers).to.eql({'x-error': 'e'.repeat(100)});
  });

  it('carries bursts of any text and bytes whole', async () => {
    const service = harness.service();
    const inbox = await harness.listen(service, '+', {group});
    const payloads = [1, 2, 3, 1000, 100_000].flatMap(length => [
      '€😀é'.repeat(length),
      Buffer.alloc(length, 0xff),
    ]);
    await harness.publishAll(service, '€', payloads.slice(0, 8));
    await harness.publishAll(service, '€', payloads.slice(8));
    expect(await inbox.take(10)).to.eql(payloads);
  });

  it('works for an account that may not hand over', async () => {
    const files = givenTlsFiles();
    await keep({stop: files.remove});
    const acl = files.add('acl', 'topic readwrite a\n');
    const {url} = await keep(startMosquitto({settings: [`acl_file ${acl}`]}));
    const service = harness.service({url});
    const member = await givenStuckMember(service, 'a');
    await harness.publishAll(service, 'a', range(100));
    const closed = service.close();
    member.release();
    await closed;
    expect([member.seen, harness.failures]).to.eql([range(100), []]);
  });

  async function expectSharing(service: PubSubService): Promise<void> {
    const inbox = await harness.listen(service, 'a', {group});
    await service.publish('a', 1);
    expect(await inbox.take(1)).to.eql([1]);
    expect(harness.failures.at(-1)!.message).to.match(/held in memory/);
  }

  /** Its first handler waits for `release`. */
  async function givenStuckMember(
    service: PubSubService,
    filter: string,
    prefetch?: number,
  ) {
    const gate = deferred();
    const seen: number[] = [];
    const work = (n: number) => (seen.push(n), gate.promise);
    const id = await service.subscribe<number>(filter, work, {group, prefetch});
    return {id, seen, release: () => gate.resolve()};
  }
});
