import {expect} from '@loopback/testlab';
import {
  freePort,
  needs,
  startLink,
  startRabbitMQ,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {Channel, ChannelModel, connect, Message} from 'amqplib';
import {inspect} from 'node:util';
import {PubSubErrorCodes} from '../../../service';
import {testPubSubEngine} from '../../../testing';
import {EngineHarness, range} from '../../../testing/harness';
import {CAPABILITIES} from '../../fixtures/capabilities';
import {describeDurability} from '../../fixtures/durability';
import {describeLinkFaults} from '../../fixtures/link-faults';
import {describeRoutedGroups} from '../../fixtures/routed-groups';
import {givenTlsFiles, TlsFiles} from '../../fixtures/tls-files';

describe('the AMQP engine', function (this: Mocha.Suite) {
  this.timeout(150_000);
  needs('rabbitmq');
  let broker: TestServer;
  let tls: TlsFiles;
  let tlsPort: number;
  before(async () => {
    tls = givenTlsFiles();
    tlsPort = await freePort();
    broker = await startRabbitMQ([
      `listeners.ssl.1 = 127.0.0.1:${tlsPort}`,
      `ssl_options.cacertfile = ${tls.certFile}`,
      `ssl_options.certfile = ${tls.certFile}`,
      `ssl_options.keyfile = ${tls.keyFile}`,
    ]);
  });
  after(async () => {
    await broker?.stop();
    tls?.remove();
  });

  testPubSubEngine('AMQP', {
    capabilities: CAPABILITIES.amqp,
    options: () => ({url: broker.url}),
    restartBroker: () => broker.restart(),
  });

  describeRoutedGroups(() => broker, {durable: true});

  describeLinkFaults(
    () => broker,
    root => new RegExp(`${root}\\.a`),
  );

  describeDurability(() => broker);

  describe('beside plain amqplib', () => {
    const harness = new EngineHarness(() => ({url: broker.url}));
    let model: ChannelModel;
    let peer: Channel;
    beforeEach(async () => {
      model = await connect(broker.url, {noDelay: true});
      peer = await model.createChannel();
      await peer.assertExchange('loopback', 'topic', {durable: true});
    });
    afterEach(() => model.close());

    it('sends a bare, persistent body with dots between levels', async () => {
      const {seen} = await givenPeerQueue(`${harness.root}.#`);
      const headers = {trace: '7'};
      await harness
        .service()
        .publish(harness.topic('v1.2/x'), {a: 1}, {headers});
      const {fields, content, properties} = await waitFor(() => seen[0]);
      expect(fields.routingKey).to.equal(`${harness.root}.v1%2E2.x`);
      expect(`${content}`).to.equal('{"a":1}');
      expect(properties).to.containDeep({
        contentType: 'application/json',
        deliveryMode: 2,
        headers,
      });
    });

    it('reads an unlabelled body, and any kind of header', async () => {
      const inbox = await harness.listen(
        harness.service(),
        harness.topic('{name}'),
      );
      const headers = {count: 3, nested: {a: true}};
      send(`${harness.root}.a/b`, '{"a":1}', {headers, messageId: 'm1'});
      await inbox.take(1);
      expect(inbox.messages[0]).to.containDeep({
        id: 'm1',
        params: {name: 'a/b'},
        headers: {count: '3', nested: '{"a":true}'},
        payload: {a: 1},
      });
    });

    it('reads a timestamp in seconds or in milliseconds', async () => {
      const inbox = await harness.listen(harness.service(), harness.topic('a'));
      send(`${harness.root}.a`, '1', {timestamp: 1_700_000_000});
      send(`${harness.root}.a`, '2', {timestamp: 1_700_000_000_123});
      await inbox.take(2);
      expect(inbox.messages.map(({time}) => +time)).to.eql([
        1_700_000_000_000, 1_700_000_000_123,
      ]);
    });

    it('sends a password in any script as UTF-8', async () => {
      const link = await startLink(broker);
      const password = 'pä:ß/密%';
      const sent: Buffer[] = [];
      link.inspect = chunk => void sent.push(chunk);
      const url = new URL(link.url);
      url.password = encodeURIComponent(password);
      try {
        await expect(harness.service({url: url.href}).start()).to.be.rejected();
        expect(`${Buffer.concat(sent)}`).to.containEql(`\0guest\0${password}`);
      } finally {
        await link.stop();
      }
    });

    it('answers through reply_to, from a queue of the exact name', async () => {
      const queue = harness.root;
      await peer.assertQueue(queue, {durable: false});
      const service = harness.service();
      await service.respond<number>(harness.topic('plus'), n => n + 1, {queue});
      await service.respond<number>(harness.topic('minus'), n => n - 1, {
        queue,
      });
      expect((await peer.checkQueue(queue)).consumerCount).to.equal(2);
      const {name, seen} = await givenPeerQueue();
      for (const [i, verb] of ['plus', 'plus', 'minus', 'minus'].entries()) {
        send(`${harness.root}.${verb}`, '5', {
          replyTo: name,
          correlationId: `c${i}`,
        });
      }
      await waitFor(() => seen.length === 4);
      expect(
        seen.map(it => `${it.properties.correlationId}=${it.content}`).sort(),
      ).to.eql(['c0=6', 'c1=6', 'c2=4', 'c3=4']);
    });

    it("takes a peer's unlabelled reply", async () => {
      const {seen} = await givenPeerQueue(`${harness.root}.a`);
      const reply = harness
        .service()
        .request(harness.topic('a'), 1, {timeout: 20});
      const {replyTo, correlationId, expiration} = (
        await waitFor(() => seen[0])
      ).properties;
      expect(expiration).to.equal('20000');
      peer.sendToQueue(replyTo, Buffer.from('{"ok":true}'), {correlationId});
      expect(await reply).to.eql({ok: true});
    });

    it("makes a dead letter of what is put in a group's queue, and fits no filter", async () => {
      const service = harness.service({namespace: harness.root});
      const filter = `+/${harness.root}`;
      const queue = `${harness.root}/workers/${filter}`;
      const dead = await harness.listen(service, 'dead-letter/#');
      await harness.listen(service, filter, {group: 'workers'});
      await service.publish(`$hidden/${harness.root}`, 'for others');
      peer.sendToQueue(queue, Buffer.from('moved here'));
      expect(await dead.take(1)).to.eql(['moved here']);
      expect(dead.messages[0].headers).to.containDeep({
        'x-error-code': PubSubErrorCodes.MALFORMED_MESSAGE,
        'x-group': 'workers',
      });
    });

    it('makes a queue again when it is deleted', async () => {
      const service = harness.service();
      const inbox = await harness.listen(service, harness.topic('a'), {
        group: 'g',
      });
      const queue = `${harness.root}/g/${harness.topic('a')}`;
      await peer.deleteQueue(queue);
      await waitFor(async () => {
        await service.publish(harness.topic('a'), 1);
        return inbox.messages.length;
      });
      expect((await peer.checkQueue(queue)).consumerCount).to.equal(1);
      expect(harness.failures[0].message).to.match(/was deleted/);
    });

    it('makes the exchange and its bindings again when it is deleted', async () => {
      const service = harness.service({exchange: harness.root});
      const inbox = await harness.listen(service, 'a');
      await peer.deleteExchange(harness.root);
      await expect(service.publish('a', 1)).to.be.rejected();
      await service.publish('a', 2);
      expect(await inbox.take(1)).to.eql([2]);
    });

    it('does not call a message refused that one queue of two has taken', async () => {
      const inbox = await harness.listen(harness.service(), harness.topic('a'));
      const limits = {maxLength: 0, overflow: 'reject-publish'};
      const {queue} = await peer.assertQueue('', {exclusive: true, ...limits});
      await peer.bindQueue(queue, 'loopback', `${harness.root}.a`);
      await expect(
        harness.service().publish(harness.topic('a'), 1),
      ).rejectedWith({
        code: PubSubErrorCodes.PARTLY_REFUSED,
      });
      expect(await inbox.take(1)).to.eql([1]);
    });

    it('holds to the length of a routing key, for dead letters too', async () => {
      const service = harness.service();
      const longest = harness.topic('').padEnd(255, 'x');
      const invalid = {code: PubSubErrorCodes.INVALID_TOPIC};
      await expect(service.publish(`${longest}x`)).to.be.rejectedWith(invalid);
      await expect(harness.listen(service, `${longest}x`)).rejectedWith(
        invalid,
      );
      const dead = await harness.listen(service, 'dead-letter/#');
      const fail = () => Promise.reject(new Error('no'));
      await service.subscribe(longest, fail, {group: 'g', retry: []});
      await service.publish(longest, 1);
      await dead.take(1);
      expect(dead.messages[0].headers['x-original-topic']).to.equal(longest);
    });

    it('has one reply consumer on each connection', async () => {
      await harness.service().respond(harness.topic('a'), n => n);
      const link = await startLink(broker);
      const client = harness.service({url: link.url});
      let sent = '';
      link.inspect = chunk => void (sent += chunk.toString('latin1'));
      const basicConsume = Buffer.from([0, 60, 0, 20, 0, 0]).toString('latin1');
      try {
        for (const round of [1, 2]) {
          const replies = range(20).map(n =>
            client.request(harness.topic('a'), n),
          );
          expect(await Promise.all(replies)).to.eql(range(20));
          expect(sent.split(basicConsume).length - 1).to.equal(round);
          link.cut();
          await waitFor(() => client.stats().reconnects === round);
        }
      } finally {
        await client.close();
        await link.stop();
      }
    });

    // `npm run soak:rabbitmq-bindings` shows what this is for.
    it("follows a group's binding with another change, which flushes it", async () => {
      const link = await startLink(broker);
      const service = harness.service({url: link.url});
      let sent = '';
      link.inspect = chunk => void (sent += chunk.toString('latin1'));
      try {
        await harness.listen(service, harness.topic('a'), {group: 'g'});
        const keys = sent.match(/t\w{8}\.a|loopwire\*flush/g);
        const flush = 'loopwire*flush';
        expect(keys).to.eql([`${harness.root}.a`, flush, flush]);
      } finally {
        await service.close();
        await link.stop();
      }
    });

    it('connects over TLS', async () => {
      const service = harness.service({
        url: `amqps://127.0.0.1:${tlsPort}`,
        connectOptions: {ca: tls.ca},
      });
      await service.respond<number>(harness.topic('a'), n => n + 1);
      expect(await service.request(harness.topic('a'), 1)).to.equal(2);
    });

    it('fails to start with a wrong password or exchange type', async () => {
      const url = broker.url.replace(':guest@', ':s3cret@');
      const error = await expect(harness.service({url}).start()).rejectedWith({
        code: PubSubErrorCodes.AUTHENTICATION,
      });
      expect(inspect(error)).not.to.match(/s3cret/);
      await peer.assertExchange(harness.root, 'fanout');
      await expect(
        harness.service({exchange: harness.root}).start(),
      ).rejectedWith({
        code: PubSubErrorCodes.REFUSED,
      });
    });

    function send(key: string, body: string, options: object): void {
      peer.publish('loopback', key, Buffer.from(body), options);
    }

    async function givenPeerQueue(binding?: string) {
      const {queue} = await peer.assertQueue('', {exclusive: true});
      const seen: Message[] = [];
      if (binding) await peer.bindQueue(queue, 'loopback', binding);
      await peer.consume(queue, message => seen.push(message!), {noAck: true});
      return {name: queue, seen};
    }
  });
});
