import {juggler} from '@loopback/repository';
import {get} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {
  Link,
  needs,
  startLink,
  startMosquitto,
  startPostgres,
  startRedis,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {eventStream} from '../..';
import {useApps} from '../fixtures/application';
import {
  EventLogRepository,
  itKeepsAnEventLog,
  received,
} from '../fixtures/event-log';
import {openStream} from '../fixtures/event-source';

class Streams {
  @eventStream('t')
  @get('/events')
  events() {}
}

describe('the event log, on PostgreSQL', () => {
  needs('postgres', 'mosquitto', 'redis');
  const {givenApp, givenRunningApp} = useApps();
  const links: Link[] = [];
  let postgres: TestServer, mosquitto: TestServer, redis: TestServer;
  let dataSource: juggler.DataSource;
  let repository: EventLogRepository;

  const {noDeprecation} = process;

  before(async () => {
    // The connector uses a deprecated setting of `pg`.
    process.noDeprecation = true;
    [postgres, mosquitto, redis] = await Promise.all([
      startPostgres(['-c', 'fsync=off']),
      startMosquitto(),
      startRedis(),
    ]);
    dataSource = new juggler.DataSource({
      connector: require('loopback-connector-postgresql'),
      url: postgres.url,
      // Or the connector's pool ends the process when the server goes.
      onError: 'ignore',
    });
    repository = new EventLogRepository(dataSource);
    await dataSource.automigrate();
  });
  beforeEach(() => repository.deleteAll());
  after(async () => {
    process.noDeprecation = noDeprecation;
    await dataSource?.disconnect();
    await Promise.all(
      [...links, postgres, mosquitto, redis].map(it => it?.stop()),
    );
  });

  function givenInstance(url: string, log?: object) {
    return givenRunningApp({
      controllers: [Streams],
      options: {url, log: {repository, ...log}},
    });
  }

  async function givenLink(): Promise<Link> {
    links.push(await startLink(mosquitto));
    return links.at(-1)!;
  }

  describe('with Redis', () => {
    itKeepsAnEventLog({
      repository: () => repository,
      givenInstance: log => givenInstance(redis.url, log),
    });
  });

  describe('with Mosquitto', () => {
    itKeepsAnEventLog({
      repository: () => repository,
      givenInstance: log => givenInstance(mosquitto.url, log),
    });

    it("delivers in the log's order when the broker has another", async () => {
      const link = await givenLink();
      const [slow, fast] = await Promise.all([
        givenInstance(link.url),
        givenInstance(mosquitto.url),
      ]);
      const messages = await fast.collect('t');
      link.refusing = true;
      link.cut();
      await waitFor(() => slow.service.health().status !== 'up');
      const held = slow.service.publish('t', 'logged first');
      await waitFor(async () => (await repository.count()).count === 1);
      await fast.service.publish('t', 'sent first');
      await received(messages, 2);
      link.refusing = false;
      await held;
      await slow.service.publish('t', 'last');
      expect(await received(messages, 3)).to.eql([
        'logged first',
        'sent first',
        'last',
      ]);
    });

    it('delivers what was published while its link was down', async () => {
      const link = await givenLink();
      const messages = await (await givenInstance(link.url)).collect('t');
      link.refusing = true;
      link.cut();
      await (await givenInstance(mosquitto.url)).service.publish('t', 'missed');
      expect(await received(messages, 1)).to.eql(['missed']);
    });

    it('passes on what others publish, with another log or none', async () => {
      const own = await givenInstance(mosquitto.url);
      const messages = await own.collect('t');
      await own.service.publish('t', 'own');
      // Nothing orders the log's messages among the others.
      await received(messages, 1);
      const log = new EventLogRepository(
        new juggler.DataSource({connector: 'memory'}),
      );
      for (const options of [{log}, {}]) {
        const other = await givenRunningApp({
          options: {url: mosquitto.url, ...options},
        });
        await other.service.publish('t', 'other');
      }
      expect(await received(messages, 3)).to.eql(['own', 'other', 'other']);
    });

    it('still gives a retained message to a new subscriber', async () => {
      const {service, collect} = await givenInstance(mosquitto.url);
      await service.publish('state', 'on', {retain: true});
      expect(await received(await collect('state'), 1)).to.eql(['on']);
      await service.publish('state', '', {retain: true});
    });

    it('resumes an event stream on another instance', async () => {
      const [a, b] = await Promise.all([
        givenInstance(mosquitto.url),
        givenInstance(mosquitto.url),
      ]);
      const first = await openStream(`${a.url}/events`);
      await b.service.publish('t', 1);
      await first.data(1);
      await a.app.stop();
      await b.service.publish('t', 2);
      const second = await openStream(`${b.url}/events`, first.leave());
      await b.service.publish('t', 3);
      expect(await second.data(2)).to.eql([2, 3]);
    });

    it("settles races without a line in the database's error log", async () => {
      const instances = await Promise.all(
        [1, 2, 3].map(() => givenInstance(mosquitto.url)),
      );
      postgres.output = '';
      for (let n = 0; n < 10; n++) {
        await Promise.all(
          instances.flatMap(({service}) =>
            ['a', 'b'].map(topic => service.publish(topic, n)),
          ),
        );
      }
      expect(await repository.count()).to.eql({count: 60});
      expect(postgres.output).not.to.containEql('ERROR');
    });

    it('is refused with MQTT 3.1.1, whose messages have no id', async () => {
      const app = givenApp({
        options: {url: mosquitto.url, protocolVersion: 4, log: repository},
      });
      await expect(app.start()).to.be.rejectedWith(/"log" needs .* MQTT 5/);
    });

    it('rejects publishes while the database is down, and recovers', async () => {
      const {service, collect} = await givenInstance(mosquitto.url);
      const messages = await collect('t');
      await postgres.kill('SIGINT');
      try {
        await expect(service.publish('t', 'lost')).to.be.rejectedWith(
          /event log/,
        );
      } finally {
        await postgres.start();
      }
      await service.publish('t', 'back');
      expect(await received(messages, 1)).to.eql(['back']);
    });
  });
});
