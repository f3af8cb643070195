import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {
  freePort,
  needs,
  startLink,
  startMosquitto,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {connectAsync, IClientOptions, IPublishPacket, MqttClient} from 'mqtt';
import {inspect} from 'node:util';
import {PubSubErrorCodes} from '../../../service';
import {testPubSubEngine} from '../../../testing';
import {EngineHarness, range} from '../../../testing/harness';
import {CAPABILITIES} from '../../fixtures/capabilities';
import {describeLinkFaults} from '../../fixtures/link-faults';
import {describeRoutedGroups} from '../../fixtures/routed-groups';
import {givenTlsFiles} from '../../fixtures/tls-files';

describe('the MQTT engine', () => {
  needs('mosquitto');
  let broker: TestServer;
  before(async () => (broker = await startMosquitto()));
  after(() => broker?.stop());

  testPubSubEngine('MQTT 5', {
    capabilities: CAPABILITIES.mqtt5,
    options: () => ({url: broker.url}),
    restartBroker: () => broker.restart(),
  });

  testPubSubEngine('MQTT 3.1.1', {
    capabilities: CAPABILITIES.mqtt3,
    options: () => ({url: broker.url, protocolVersion: 4}),
    restartBroker: () => broker.restart(),
  });

  describeRoutedGroups(() => broker, {durable: false});

  describeLinkFaults(
    () => broker,
    root => new RegExp(`^\x82[^]*${root}`),
  );

  describe('beside other clients', () => {
    const harness = new EngineHarness(() => ({url: broker.url}));
    const cleanUps: Array<() => unknown> = [];
    afterEach(async () => {
      for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
    });

    it('reads an unlabelled body as JSON, text or bytes', async () => {
      const device = await givenClient();
      const inbox = await harness.listen(harness.service(), harness.topic('a'));
      const bytes = Buffer.from([0xff, 0]);
      for (const body of ['{"a":1}', '\uFEFF[1]\r\n', '21.5', 'on', bytes]) {
        await device.publishAsync(harness.topic('a'), body, {qos: 1});
      }
      expect(await inbox.take(5)).to.eql([{a: 1}, [1], 21.5, 'on', bytes]);
    });

    it('sends a bare body, at QoS 1 unless told', async () => {
      const device = await givenClient({protocolVersion: 5});
      const seen: IPublishPacket[] = [];
      device.on('message', (_topic, _body, packet) => seen.push(packet));
      await device.subscribeAsync(harness.topic('#'), {qos: 2});
      const service = harness.service();
      await service.publish(
        harness.topic('a'),
        {a: 1},
        {headers: {trace: '7'}},
      );
      await service.publish(harness.topic('a'), 'on', {qos: 0});
      await service.publish(harness.topic('a'), 'off', {qos: 2});
      await waitFor(() => seen.length === 3);
      expect(seen.map(({payload, qos}) => [`${payload}`, qos])).to.eql([
        ['{"a":1}', 1],
        ['on', 0],
        ['off', 2],
      ]);
      expect(seen[0].properties).to.containDeep({
        contentType: 'application/json',
      });
      expect(seen[0].properties!.userProperties!.trace).to.equal('7');
    });

    it("keeps within the broker's Receive Maximum", async () => {
      const service = harness.service();
      const inbox = await harness.listen(service, harness.topic('a'), {qos: 2});
      await Promise.all(
        range(200).map(n => service.publish(harness.topic('a'), n, {qos: 2})),
      );
      expect(await inbox.take(200)).to.eql(range(200));
      expect(harness.failures).to.eql([]);
    });

    it("answers a device's request, with its binary correlation data", async () => {
      const device = await givenClient({protocolVersion: 5});
      const seen: IPublishPacket[] = [];
      device.on('message', (_topic, _body, packet) => seen.push(packet));
      await device.subscribeAsync(harness.topic('back'));
      await harness.service().respond<number>(harness.topic('a'), n => n + 1);
      const correlationData = Buffer.from([0xff, 1]);
      const properties = {
        responseTopic: harness.topic('back'),
        correlationData,
      };
      await device.publishAsync(harness.topic('a'), '1', {properties});
      const reply = await waitFor(() => seen[0]);
      expect(`${reply.payload}`).to.equal('2');
      expect(reply.properties!.correlationData).to.eql(correlationData);
    });

    it('refuses a lasting session, whose backlog nobody would get', () => {
      expect(() => harness.service({connectOptions: {clean: false}})).to.throw({
        code: ErrorCodes.UNSUPPORTED,
      });
    });

    for (const protocolVersion of [4, 5] as const) {
      it(`borrows a client of protocol ${protocolVersion}, and leaves it as it was`, async () => {
        const link = await startLink(broker);
        cleanUps.push(() => link.stop());
        const options = {protocolVersion, reconnectPeriod: 20};
        const client = await givenClient(options, link.url);
        const listeners = () =>
          client.eventNames().map(name => client.listenerCount(name as never));
        const heard: string[] = [];
        client.on('message', (_topic, body) => heard.push(`${body}`));
        await client.subscribeAsync(harness.topic('own'));
        const before = listeners();
        const service = harness.service({url: undefined, client});
        const inbox = await harness.listen(service, harness.topic('a'));
        await harness.listen(service, harness.topic('own'));
        link.cut();
        await waitFor(() => service.stats().reconnects > 0);
        await harness.publishAll(service, harness.topic('a'), ['one', 'end']);
        expect(await inbox.before('end')).to.eql(['one']);
        await service.close();
        await client.publishAsync(harness.topic('a'), 'unwanted', {qos: 1});
        await client.publishAsync(harness.topic('own'), 'mine', {qos: 1});
        await waitFor(() => heard.includes('mine'));
        expect(heard).to.eql(['one', 'end', 'mine']);
        expect(listeners()).to.eql(before);
      });

      for (const qos of [0, 2] as const) {
        it(`keeps the QoS ${qos} subscription of a protocol ${protocolVersion} client's owner`, async () => {
          const client = await givenClient({protocolVersion});
          const topic = harness.topic('own');
          const seen: IPublishPacket[] = [];
          client.on('message', (_topic, _body, packet) => seen.push(packet));
          await client.subscribeAsync(topic, {qos});
          const service = harness.service({url: undefined, client});
          await harness.listen(service, topic);
          await client.publishAsync(topic, 'during', {qos: 2});
          expect((await waitFor(() => seen[0])).qos).to.be.aboveOrEqual(qos);
          await service.close();
          await client.publishAsync(topic, 'after', {qos: 2});
          const after = await waitFor(() => seen[1]);
          expect(after.qos).to.equal(qos);
          expect(after.properties?.subscriptionIdentifier).to.be.undefined();
        });
      }
    }

    for (const member of ['connackPacket', '_resubscribeTopics']) {
      it(`does not start on a client without ${member}, and names its version`, async () => {
        const client = await givenClient({protocolVersion: 5});
        Reflect.deleteProperty(client, member);
        const service = harness.service({url: undefined, client});
        await expect(service.start()).to.be.rejectedWith({
          code: ErrorCodes.UNSUPPORTED,
          message: new RegExp(
            `mqtt \\d+\\.\\d+\\.\\d+, MqttClient\\.${member}`,
          ),
        });
      });
    }

    it('connects over TLS, names a refusal, and hides the password', async () => {
      const tls = givenTlsFiles();
      cleanUps.push(tls.remove);
      const port = await freePort();
      const strict = await startMosquitto({
        account: {username: 'app', password: 'right'},
        settings: [
          `acl_file ${tls.add('acl', 'user app\ntopic readwrite open/#\n')}`,
          'max_packet_size 2000',
          `listener ${port} 127.0.0.1`,
          `certfile ${tls.certFile}`,
          `keyfile ${tls.keyFile}`,
        ],
      });
      cleanUps.push(() => strict.stop());
      const connect = (password: string) =>
        harness.service({
          url: `mqtts://app:${password}@127.0.0.1:${port}`,
          connectOptions: {ca: tls.ca},
        });
      const error = await expect(connect('s3cret').start()).to.be.rejectedWith({
        code: PubSubErrorCodes.AUTHENTICATION,
      });
      expect(inspect(error)).not.to.match(/s3cret/);
      const service = connect('right');
      const refused = {code: PubSubErrorCodes.REFUSED};
      await expect(service.publish('shut/a', 1)).to.be.rejectedWith(refused);
      const large = service.publish('open/a', 'x'.repeat(3000));
      await expect(large).to.be.rejectedWith(refused);
      await service.publish('open/a', 1);
      expect(service.stats()).to.containEql({published: 1, reconnects: 0});
      await service.close();
    });

    async function givenClient(
      options: IClientOptions = {},
      url = broker.url,
    ): Promise<MqttClient> {
      const client = await connectAsync(url, options);
      cleanUps.push(() => client.endAsync(true));
      return client.on('error', () => {});
    }
  });
});
