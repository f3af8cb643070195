import {expect} from '@loopback/testlab';
import {
  needs,
  RabbitMQServer,
  startRabbitMQ,
  startRedis,
  waitFor,
} from '@loopwire/test-support';
import {connect} from 'amqplib';
import Redis from 'ioredis';
import {rmSync} from 'node:fs';
import {PubSubErrorCodes} from '../../../service';
import {EngineHarness} from '../../../testing/harness';
import {useMosquitto} from '../../fixtures/mqtt-harness';
import {startMqttRelay} from '../../fixtures/mqtt-relay';
import {useRedis} from '../../fixtures/redis-harness';

// The outbox and the change feed try again after the one, and give up after the other.
const UNAVAILABLE = {code: PubSubErrorCodes.UNAVAILABLE};
const REFUSED = {code: PubSubErrorCodes.REFUSED};

describe('an error of Redis that may pass', () => {
  const world = useRedis({timeout: '2s'});
  const {harness} = world;

  for (const [reply, setting, value] of [
    ['NOREPLICAS', 'min-replicas-to-write', 1],
    ['OOM', 'maxmemory', 1],
  ] as const) {
    it(`is not a refusal: ${reply}`, async () => {
      const service = harness.service();
      const inbox = await harness.listen(service, 'a');
      await world.redis.config('SET', setting, value);
      const error = await service.publish('a', 1).catch(it => it);
      await world.redis.config('SET', setting, 0);
      expect(error).to.match({...UNAVAILABLE, message: new RegExp(reply)});
      await service.publish('a', 2);
      expect(await inbox.take(1)).to.eql([2]);
    });
  }

  it('is not a refusal: MISCONF', async () => {
    const server = await startRedis(['--save', '3600 1']);
    const redis = new Redis(server.url, {protocol: 2});
    try {
      const service = harness.service({url: server.url});
      await service.start();
      const [, folder] = (await redis.config('GET', 'dir')) as string[];
      rmSync(folder, {recursive: true});
      await redis.bgsave();
      await waitFor(async () => /bgsave_status:err/.test(await redis.info()));
      await expect(service.publish('a', 1)).to.be.rejectedWith(
        /MISCONF/,
        UNAVAILABLE,
      );
      await redis.config('SET', 'save', '');
      await service.publish('a', 2);
      await service.close();
    } finally {
      redis.disconnect();
      await server.stop();
    }
  });

  it('is not a refusal: a reply that is on no list', async () => {
    const service = harness.service();
    await service.start();
    const last = 2n ** 64n - 1n;
    await world.redis.xadd(
      world.key('stream'),
      `${last}-${last}`,
      'topic',
      'a',
    );
    await expect(service.publish('a', 1)).to.be.rejectedWith(
      /exhausted/,
      UNAVAILABLE,
    );
  });

  it('lets a group join once it has passed', async () => {
    const service = harness.service({timeout: '30s'});
    await world.redis.config('SET', 'min-replicas-to-write', 1);
    const joining = harness.listen(service, 'a', {group: 'g'});
    joining.catch(() => {});
    try {
      await waitFor(() => service.stats().reconnects > 0);
    } finally {
      await world.redis.config('SET', 'min-replicas-to-write', 0);
    }
    const inbox = await joining;
    await service.publish('a', 1);
    expect(await inbox.take(1)).to.eql([1]);
  });

  it('is told from a missing right or database', async () => {
    const {url} = world.server;
    await world.redis.acl(
      'SETUSER',
      'app',
      'on',
      '>pw',
      '~*',
      '+@all',
      '-xadd',
    );
    const limited = harness.service({url: url.replace('//', '//app:pw@')});
    await expect(limited.publish('a', 1)).to.be.rejectedWith(REFUSED);
    const lost = harness.service({url: `${url}/99`});
    await expect(lost.start()).to.be.rejectedWith(REFUSED);
  });
});

describe('a reason code of MQTT that may pass', () => {
  const world = useMosquitto();
  const {harness, keep} = world;
  const QUOTA_EXCEEDED = 151;

  it('is not a refusal of a message', async () => {
    const relay = await keep(startMqttRelay(world.broker, {}));
    const service = harness.service({url: relay.url});
    for (const [reasonCode, outcome] of [
      [128, UNAVAILABLE],
      [131, UNAVAILABLE],
      [QUOTA_EXCEEDED, UNAVAILABLE],
      [135, REFUSED],
      [153, REFUSED],
    ] as const) {
      relay.alter = packet => {
        if (packet.cmd === 'puback') packet.reasonCode = reasonCode;
      };
      await expect(service.publish('a', 1)).to.be.rejectedWith(outcome);
    }
  });

  it('has a filter tried again, on the same connection', async () => {
    const relay = await keep(startMqttRelay(world.broker, {}));
    relay.alter = packet => {
      if (packet.cmd !== 'suback') return;
      packet.granted = [QUOTA_EXCEEDED];
      relay.alter = undefined;
    };
    const service = harness.service({url: relay.url, timeout: '30s'});
    const inbox = await harness.listen(service, 'a');
    await service.publish('a', 1);
    expect(await inbox.take(1)).to.eql([1]);
    expect(service.stats().reconnects).to.equal(0);
  });
});

describe('an error of AMQP that may pass', function (this: Mocha.Suite) {
  this.timeout(150_000);
  needs('rabbitmq');
  let server: RabbitMQServer;
  before(async () => (server = await startRabbitMQ()));
  const harness = new EngineHarness(() => ({url: server.url, timeout: '30s'}));
  after(() => server?.stop());

  it('is not a refusal: no channel is free', async () => {
    const service = harness.service({url: `${server.url}?channelMax=1`});
    // A request needs a channel beside the one that messages take.
    await service.publish('a', 1).catch(() => {});
    await expect(service.request('a', 1)).to.be.rejectedWith(
      /No channels left/,
      UNAVAILABLE,
    );
  });

  it('lets a group join once another connection has let its queue go', async () => {
    const queue = harness.root;
    const holder = await connect(server.url);
    await (await holder.createChannel()).assertQueue(queue, {exclusive: true});
    const service = harness.service();
    const joining = harness.listen(service, 'a', {queue});
    const failure = harness.failure(PubSubErrorCodes.UNAVAILABLE);
    await Promise.race([joining, failure]).catch(() => {});
    await holder.close();
    const inbox = await joining;
    await service.publish('a', 1);
    expect(await inbox.take(1)).to.eql([1]);
    expect(service.stats().reconnects).to.equal(0);
  });
});
