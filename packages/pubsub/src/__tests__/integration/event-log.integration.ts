import {juggler} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {deferred, waitFor} from '@loopwire/test-support';
import {PubSubErrorCodes} from '../..';
import {useApps} from '../fixtures/application';
import {
  EventLogRepository,
  itKeepsAnEventLog,
  received,
  storedRows,
} from '../fixtures/event-log';

describe('the event log, on the memory connector', () => {
  const {givenApp, givenRunningApp} = useApps();
  let repository: EventLogRepository;
  beforeEach(() => {
    repository = new EventLogRepository(
      new juggler.DataSource({connector: 'memory'}),
    );
  });
  const givenInstance = (options?: object) =>
    givenRunningApp({options: {log: {repository, ...options}}});

  itKeepsAnEventLog({repository: () => repository, givenInstance});

  it('takes a repository, its class or its binding key', async () => {
    const key = 'repositories.EventLogRepository';
    for (const log of [repository, EventLogRepository, key]) {
      const {service} = await givenRunningApp({
        options: {log},
        prepare: app => app.bind(key).to(repository),
      });
      await service.publish('uid/7', {a: 1});
    }
    const rows = await repository.find();
    expect(rows.map(({id, topic, message}) => [id, topic, message])).to.eql(
      [1, 2, 3].map(id => [id, 'uid/7', '{"a":1}']),
    );
    expect(rows[0].createdAt).to.be.a.Date();
  });

  for (const [log, message] of [
    [
      'repositories.Missing',
      /"log" names "repositories.Missing", which is not bound/,
    ],
    [{retention: '1d'}, /"log.repository" is missing/],
    [
      {repository: 'x', retention: 'long'},
      /"log.retention" must be a duration/,
    ],
    [true, /"log" must be/],
  ] as const) {
    it(`refuses the option ${JSON.stringify(log)} at start`, async () => {
      await expect(
        givenApp({options: {log: log as string}}).start(),
      ).to.be.rejectedWith(message);
    });
  }

  it('loses nothing for a subscriber that joins during a read', async () => {
    const {service, collect} = await givenInstance();
    await service.publish('t', 'before');
    const [reading, resume] = [deferred(), deferred()];
    let reads = 0;
    repository.modelClass.observe('access', async () => {
      if (++reads !== 2) return;
      reading.resolve();
      await resume.promise;
    });
    const [first, second] = [collect('t'), collect('other')];
    const messages = await first;
    await reading.promise;
    await service.publish('t', 'during');
    resume.resolve();
    await second;
    expect(await received(messages, 1)).to.eql(['during']);
  });

  it('rejects a publish that it cannot store, and sends nothing', async () => {
    const {service, collect} = await givenInstance();
    const messages = await collect('t');
    repository.modelClass.observe('before save', async ({instance}) => {
      if (instance.message === 'bad') throw new Error('disk full');
    });
    await expect(service.publish('t', 'bad')).to.be.rejectedWith({
      code: PubSubErrorCodes.UNAVAILABLE,
      message: /disk full/,
    });
    await service.publish('t', 'good');
    expect(await received(messages, 1)).to.eql(['good']);
  });

  it('writes once when the answer to a write is lost', async () => {
    const {service} = await givenInstance();
    repository.modelClass.observe('after save', async () => {
      throw new Error('connection reset');
    });
    await service.publish('t', 1);
    expect(await repository.count()).to.eql({count: 1});
  });

  it('reports and skips a row in an unknown format', async () => {
    const rows = storedRows();
    rows[0].version = 2;
    await repository.createAll(rows);
    const {collect, failures} = await givenInstance({retention: 0});
    expect(
      await received(await collect('#', {since: new Date(0)}), 2),
    ).to.have.length(2);
    expect(failures[0].message).to.match(/Row 1 .* format 2/);
  });

  it('ends a replay that finds rows missing', async () => {
    await repository.createAll(storedRows());
    await repository.deleteById(2);
    const {service} = await givenInstance({retention: 0});
    await expect(
      service.messages('#', {since: new Date(0)}).next(),
    ).to.be.rejectedWith({code: PubSubErrorCodes.MESSAGES_LOST});
  });

  it('replays more rows than one page holds', async () => {
    const [row] = storedRows();
    const rows = Array.from({length: 1300}, (_, n) => ({
      ...row,
      id: n + 1,
      topic: `t/${n % 2}`,
      message: `${n}`,
    }));
    await repository.createAll(rows);
    const {collect} = await givenInstance({retention: 0});
    const odd = Array.from({length: 650}, (_, n) => n * 2 + 1);
    expect(
      await received(await collect('t/1', {since: new Date(0)}), 650),
    ).to.eql(odd);
  });

  it('leaves groups and requests to the engine', async () => {
    const {service, collect} = await givenInstance();
    const jobs = await collect('jobs', {group: 'workers'});
    await service.respond<number>('double', n => n * 2);
    await service.publish('jobs', 1);
    expect(await service.request('double', 4)).to.equal(8);
    await waitFor(() => jobs.length);
    expect(await repository.count()).to.eql({count: 1});
  });
});
