import {juggler} from '@loopback/repository';
import {expect, sinon} from '@loopback/testlab';
import {useDatabase, waitFor} from '@loopwire/test-support';
import {EventLog} from '../../log/event-log.model';
import {useApps} from '../fixtures/application';
import {EventLogRepository, received, storedRows} from '../fixtures/event-log';

const DAY = 86_400_000;

describe("the event log, when instances' clocks differ", () => {
  const sandbox = sinon.createSandbox();
  const realNow = Date.now;
  let offset = 0;
  const setClock = (millis: number) => void (offset = millis);
  // Connectors tell a date by its class, so `Date` itself stays.
  beforeEach(() =>
    sandbox.stub(Date, 'now').callsFake(() => realNow() + offset),
  );
  afterEach(() => {
    setClock(0);
    sandbox.restore();
  });

  for (const connector of ['postgresql', 'mysql'] as const) {
    describe(`on ${connector}`, () => {
      const database = useDatabase(connector);
      const {givenRunningApp} = useApps();
      let repository: EventLogRepository;
      before(async () => {
        const dataSource = new juggler.DataSource({
          ...database.settings,
          connector: require(`loopback-connector-${connector}`),
        });
        database.beforeStop(() => dataSource.disconnect());
        // A migration on PostgreSQL rewrites them in a form that MySQL misreads.
        EventLog.definition.settings.indexes.eventLogTime.keys = {createdAt: 1};
        repository = new EventLogRepository(dataSource);
        await dataSource.automigrate();
      });
      beforeEach(() => repository.deleteAll());
      const givenInstance = () => givenRunningApp({options: {log: repository}});

      it('replays what a publisher with a slow clock has just written', async () => {
        setClock(-2 * DAY);
        await (await givenInstance()).service.publish('t', 1);
        setClock(0);
        const since = new Date(Date.now() - DAY / 24);
        const messages = await (await givenInstance()).collect('t', {since});
        expect(await received(messages, 1)).to.eql([1]);
        expect(messages[0].time).to.be.above(+since);
      });

      it('lets a fast clock remove only what has expired', async () => {
        await repository.createAll(storedRows());
        const writer = await givenInstance();
        for (const n of [4, 5, 6]) await writer.service.publish('t', n);
        await writer.app.stop();
        setClock(2 * DAY);
        const timers = sandbox.useFakeTimers({
          toFake: ['setTimeout', 'clearTimeout'],
        });
        const {app} = await givenInstance();
        timers.tick(60_000);
        timers.restore();
        await waitFor(async () => (await repository.count()).count < 6);
        await app.stop();
        const rows = await repository.find({order: ['id ASC']});
        expect(rows.map(({id}) => id)).to.eql([3, 4, 5, 6]);
      });
    });
  }

  describe('on a connector without a clock', () => {
    const {givenRunningApp} = useApps();

    it('skips nothing for a subscriber that joined while it was unreadable', async () => {
      const repository = new EventLogRepository(
        new juggler.DataSource({connector: 'memory'}),
      );
      const {service, collect} = await givenRunningApp({
        options: {log: repository},
      });
      await service.publish('t', 'before');
      const find = sinon.stub(repository, 'find').rejects(new Error('down'));
      const ahead = sinon.useFakeTimers({
        now: Date.now() + DAY / 24,
        toFake: ['Date'],
      });
      const messages = await collect('t').finally(() => ahead.restore());
      find.restore();
      await service.publish('t', 'after');
      expect(await received(messages, 1)).to.eql(['after']);
    });
  });
});
