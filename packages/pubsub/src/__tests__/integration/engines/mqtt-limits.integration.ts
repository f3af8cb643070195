import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {startMosquitto, waitFor} from '@loopwire/test-support';
import {generate} from 'mqtt-packet';
import {propertiesOf, publishSize} from '../../../engines/mqtt/packets';
import {PubSubErrorCodes, PubSubService} from '../../../service';
import {range, sorted} from '../../../testing/harness';
import {useMosquitto} from '../../fixtures/mqtt-harness';
import {MqttRelay, startMqttRelay} from '../../fixtures/mqtt-relay';

const group = 'g';
const UNSUPPORTED = {code: ErrorCodes.UNSUPPORTED};
const REFUSED = {code: PubSubErrorCodes.REFUSED};

describe('the MQTT engine, by what the CONNACK declares', () => {
  const world = useMosquitto();
  const {harness, keep} = world;
  let relay: MqttRelay | undefined;
  beforeEach(() => (relay = undefined));

  it('has groups without subscription identifiers, beside plain subscribers', async () => {
    const {url} = await givenRelay({subscriptionIdentifiersAvailable: false});
    const named = harness.service({
      url,
      connectOptions: {clientId: harness.root},
    });
    const service = harness.service({url});
    const plain = await harness.listen(service, 'a/+');
    const audit = await harness.listen(service, 'a/#', {group: 'audit'});
    const members = [
      await harness.listen(service, 'a/+', {group}),
      await harness.listen(named, 'a/+', {group}),
    ];
    expect(service.capabilities().groups).to.be.true();
    await harness.publishAll(service, 'a/1', range(50));
    expect(await plain.take(50)).to.eql(range(50));
    expect(await audit.take(50)).to.eql(range(50));
    const shared = () => members.flatMap(inbox => inbox.payloads);
    await waitFor(() => shared().length >= 50);
    expect(sorted(shared())).to.eql(range(50));
    await expectUnharmed(service);
  });

  it('refuses a group without shared subscriptions, and keeps the link', async () => {
    const {url} = await givenRelay({sharedSubscriptionAvailable: false});
    const service = harness.service({url});
    // First before the CONNACK has come, and then after it.
    for (let attempt = 0; attempt < 2; attempt++) {
      await expect(harness.listen(service, 'a', {group})).to.be.rejectedWith(
        UNSUPPORTED,
      );
    }
    expect(service.capabilities().groups).to.be.false();
    await expectUnharmed(service);
  });

  it('refuses a wildcard where there are none, and has the rest', async () => {
    const {url} = await givenRelay({wildcardSubscriptionAvailable: false});
    const service = harness.service({url});
    for (const options of [{}, {group}]) {
      await expect(
        harness.listen(service, 'a/{id}', options),
      ).to.be.rejectedWith(UNSUPPORTED);
    }
    await expectUnharmed(service);
  });

  it('refuses to retain where that is off', async () => {
    const service = await givenMosquitto('retain_available false');
    for (let attempt = 0; attempt < 2; attempt++) {
      await expect(service.publish('a', 1, {retain: true})).to.be.rejectedWith(
        UNSUPPORTED,
      );
    }
    expect(service.capabilities().retain).to.be.false();
    await expectUnharmed(service);
  });

  it('sends replies, dead letters and the rest at QoS 0 where that is the most', async () => {
    const service = await givenMosquitto('max_qos 0');
    const dead = await harness.listen(service, 'dead-letter/a');
    await service.subscribe('a', () => Promise.reject(new Error('no')), {
      group,
      retry: [],
    });
    await service.publish('a', 1);
    expect(await dead.take(1)).to.eql([1]);
    harness.failures.length = 0;
    await expect(service.publish('a', 1, {qos: 1})).to.be.rejectedWith(REFUSED);
    await expect(
      harness.listen(service, 'b', {group, qos: 1}),
    ).to.be.rejectedWith(REFUSED);
    expect(service.capabilities().mandatory).to.be.false();
    await service.respond<number>('c', n => n + 1, {group});
    expect(await service.request('c', 1)).to.equal(2);
    await expectUnharmed(service);
  });

  it('keeps messages, replies and filters within the Maximum Packet Size', async () => {
    const {url} = await givenRelay({maximumPacketSize: 400});
    const service = harness.service({url});
    const long = 'x'.repeat(400);
    await expect(service.publish('a', long)).to.be.rejectedWith(REFUSED);
    await expect(harness.listen(service, long)).to.be.rejectedWith(REFUSED);
    await expect(harness.listen(service, long, {group})).to.be.rejectedWith(
      REFUSED,
    );
    await service.respond('big', () => long);
    const request = service.request('big', 1).catch(() => {});
    await Promise.race([request, harness.failure(PubSubErrorCodes.REFUSED)]);
    harness.failures.length = 0;
    await expectUnharmed(service);
  });

  it('knows the size of a packet to the byte', () => {
    for (const length of [
      0, 20, 60, 100, 127, 128, 16_200, 16_384, 2_097_152,
    ]) {
      for (const qos of [0, 1] as const) {
        const [topic, body] = ['é/a', 'x'.repeat(length)];
        const headers = {ü: 'ß'.repeat(length % 100)};
        const full = {
          headers,
          id: '7',
          time: 1,
          contentType: 'a/b',
          replyTo: 'r',
          correlationId: 'c',
        };
        for (const rest of [{}, full]) {
          const properties = propertiesOf({topic, body, ...rest}, qos * 1000);
          const frame = {
            topic,
            payload: body,
            qos,
            properties,
            messageId: 1,
            dup: false,
            retain: false,
          };
          const bytes = generate(
            {cmd: 'publish', ...frame},
            {protocolVersion: 5},
          );
          expect(publishSize(topic, body, {qos, properties})).to.equal(
            bytes.length,
          );
        }
      }
    }
  });

  it('pings as often as the broker asks, though our keep-alive is off', async () => {
    const {url, packets} = await givenRelay({serverKeepAlive: 1});
    await harness.service({url, connectOptions: {keepalive: 0}}).start();
    await waitFor(() => packets.some(packet => packet.cmd === 'pingreq'));
  });

  it('takes replies where the Response Information says, and hides them', async () => {
    const {url, packets} = await givenRelay({responseInformation: 'mine/7'});
    const service = harness.service({url});
    const all = await harness.listen(service, 'mine/#');
    await expectUnharmed(service);
    await service.publish('mine/end', 'end');
    expect(await all.before('end')).to.eql([]);
    const topics = packets.map(it => it.cmd === 'publish' && it.topic);
    expect(topics).to.matchAny(new RegExp(`^mine/7/${harness.root}/replies/`));
  });

  it('is down while the Receive Maximum is reached and nothing moves', async () => {
    const slow = await givenRelay({receiveMaximum: 2});
    const service = harness.service({url: slow.url, heartbeat: '50ms'});
    const withheld = (slow.withheld = [] as Array<() => void>);
    const sent = harness.publishAll(service, 'a', range(5));
    await waitFor(
      () => withheld.length >= 2 && service.health().status === 'down',
    );
    expect(withheld).to.have.length(2);
    slow.withheld = undefined;
    for (const send of withheld) send();
    await sent;
    expect(service.health().status).to.equal('up');
  });

  describe('and by its PUBACK', () => {
    const UNROUTED = {code: PubSubErrorCodes.UNROUTED};

    it('tells the unrouted from the rest, and counts them', async () => {
      const service = harness.service();
      const [plain, shared, unheard] = ['a', 'b', 'c'].map(it =>
        harness.topic(it),
      );
      await harness.listen(service, plain);
      await harness.listen(service, shared, {group});
      const send = (topic: string) =>
        service.publish(topic, 1, {mandatory: true});
      await Promise.all(
        range(30).flatMap(() => [
          send(plain),
          send(shared),
          expect(send(unheard)).to.be.rejectedWith(UNROUTED),
        ]),
      );
      await service.publish(unheard, 1);
      expect(service.stats().unrouted).to.equal(31);
    });

    // Mosquitto routes only at PUBREL, and so never says it there.
    it('hears the same in a PUBREC', async () => {
      const given = await givenRelay({});
      given.alter = packet => {
        if (packet.cmd === 'pubrec') packet.reasonCode = 16;
      };
      const service = harness.service({url: given.url});
      await expect(
        service.publish('a', 1, {mandatory: true, qos: 2}),
      ).to.be.rejectedWith(UNROUTED);
    });

    it('does not call a retained message unrouted, as it may yet arrive', async () => {
      const service = harness.service();
      await service.publish(harness.topic('a'), 1, {
        mandatory: true,
        retain: true,
      });
      expect(
        await (await harness.listen(service, harness.topic('a'))).take(1),
      ).to.eql([1]);
    });

    it('refuses "mandatory" at QoS 0, which has none', () =>
      expect(
        harness.service().publish('a', 1, {mandatory: true, qos: 0}),
      ).to.be.rejectedWith(UNSUPPORTED));
  });

  async function givenRelay(
    declared: Parameters<typeof startMqttRelay>[1],
  ): Promise<MqttRelay> {
    return (relay = await keep(startMqttRelay(world.broker, declared)));
  }

  async function givenMosquitto(setting: string): Promise<PubSubService> {
    const {url} = await keep(startMosquitto({settings: [setting]}));
    return harness.service({url});
  }

  async function expectUnharmed(service: PubSubService): Promise<void> {
    await service.respond<number>('sum', n => n + 1);
    expect(await service.request('sum', 1)).to.equal(2);
    expect(service.stats().reconnects).to.equal(0);
    expect([harness.failures, relay?.violations ?? []]).to.eql([[], []]);
  }
});
