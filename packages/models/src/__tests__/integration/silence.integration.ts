import {inject} from '@loopback/core';
import {
  AnyObject,
  DefaultCrudRepository,
  juggler,
  ModelDefinition,
} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {EventLog} from '@loopwire/pubsub';
import {
  Link,
  needs,
  startLink,
  startRedis,
  useDatabase,
  waitFor,
} from '@loopwire/test-support';
import {ModelsErrorCodes, transactional} from '../..';
import {outboxTablesOf} from '../fixtures/outbox-tables';
import {range, Shop, ShopSetup, useShops} from '../fixtures/shop';

const POOL_SIZE = 3;
const outbox = {lease: '1s', pollInterval: '50ms'};

class Hasty {
  @transactional('db', {timeout: '1s'})
  async run<T>(work: () => Promise<T>): Promise<T> {
    return work();
  }
}

// PostgreSQL's connector rewrites a model's indexes in a form that the others refuse.
class Entry extends EventLog {
  static definition = new ModelDefinition({
    name: 'EventLog',
    properties: EventLog.definition.properties,
    settings: {forceId: false},
  });
}

class Log extends DefaultCrudRepository<EventLog, number> {
  constructor(@inject('datasources.db') db: juggler.DataSource) {
    super(Entry, db);
  }
}

for (const name of ['postgresql', 'mysql', 'mongodb', 'mongodb-7'] as const) {
  describe(`When the open connections to ${name} go silent`, () => {
    const database = useDatabase(name === 'mongodb-7' ? 'mongodb' : name);
    const connector = require(`loopback-connector-${name}`);
    let link: Link;
    beforeEach(async () => (link = await startLink(database.server!)));
    // A datasource waits for its silent connections when it stops.
    const linked: juggler.DataSource[] = [];
    afterEach(() => {
      for (const db of linked.splice(0)) {
        const {pg, client} = db.connector as AnyObject;
        (pg ?? client).on('error', () => {});
      }
      link.cut();
    });
    const givenShop = useShops(database);
    afterEach(() => link.stop());

    /** An instance behind the link, with all of its pool open and idle. */
    async function givenLinked(setup: ShopSetup): Promise<Shop> {
      const address =
        name === 'mysql'
          ? {port: link.port}
          : {url: link.url, maxPoolSize: POOL_SIZE};
      const settings = {connector, ...address};
      const shop = await givenShop({settings, ...setup});
      linked.push(shop.db);
      await expectWholePool(shop);
      return shop;
    }

    async function expectWholePool({run, purchases}: Shop): Promise<void> {
      let open = 0;
      const hold = async (): Promise<void> => {
        await purchases.find();
        open++;
        await waitFor(() => open === POOL_SIZE);
      };
      await Promise.all(range(POOL_SIZE).map(() => run(hold)));
    }

    it('relays on a new one, and says so meanwhile', async () => {
      const shop = await givenLinked({models: {outbox}});
      const heard = await shop.listen();
      await waitFor(outboxTablesOf(shop.db).takeLeases);
      await shop.run(() => shop.pubsub.publish('placed'));
      const other = await givenShop({keep: true});
      const reasons: unknown[] = [];
      shop.service.on('failure', () =>
        reasons.push(shop.service.health().reason),
      );
      link.silence();
      await outboxTablesOf(other.db).expireLeases();
      await waitFor(() => heard.length > 0);
      expect(shop.failures).to.containEql(ModelsErrorCodes.PUBLISH_FAILED);
      expect(reasons[0]).to.match(/took longer than \d+ ms/);
      await waitFor(() => shop.service.health().status === 'up');
    });

    it('fails `refusedRows()` once, and answers the next call', async () => {
      const {service} = await givenLinked({
        models: {outbox: {...outbox, pollInterval: '1h'}},
      });
      await service.flush();
      link.silence();
      await service.refusedRows().catch(({code}) => {
        expect(code).to.equal(ErrorCodes.TIMEOUT);
      });
      expect(await service.refusedRows()).to.eql([]);
    });

    it('has its whole pool again after transactions have timed out', async () => {
      const shop = await givenLinked({prepare: app => app.service(Hasty)});
      const hasty = await shop.app.get<Hasty>('services.Hasty');
      const attempt = (): Promise<unknown> =>
        hasty.run(() => shop.purchases.find()).catch(({code}) => code);
      link.silence();
      const codes = await Promise.all(range(POOL_SIZE).map(attempt));
      expect(codes).to.containEql(ErrorCodes.TIMEOUT);
      await expectWholePool(shop);
    });

    it('writes to the event log on a new one', async () => {
      const {pubsub} = await givenLinked({
        pubsub: {log: Log, timeout: '500ms'},
        prepare: app => (app as Shop['app']).repository(Log),
      });
      await waitFor(() => pubsub.publish('before').then(() => true));
      link.silence();
      await waitFor(() => pubsub.publish('after').then(() => true), 30_000);
    });

    // This comes last, as MongoDB keeps the abandoned transaction's locks for a minute.
    it('gives up on a commit', async () => {
      const shop = await givenLinked({prepare: app => app.service(Hasty)});
      const hasty = await shop.app.get<Hasty>('services.Hasty');
      const committing = hasty.run(async () => {
        await shop.purchases.create({id: 'a'});
        link.silence();
      });
      // MongoDB's driver tries a commit again, and may get a new connection for that.
      await committing.catch(({message}) => {
        expect(message).to.match(/took longer than 5000 ms|timed out/);
      });
    });
  });
}

describe("When a relay's connection to its broker goes silent", () => {
  needs('redis');
  const database = useDatabase('postgresql');
  const givenShop = useShops(database);

  it('loses its lease to another instance', async () => {
    const redis = await startRedis();
    const link = await startLink(redis);
    database.beforeStop(() => link.stop().then(() => redis.stop()));
    const quick = {drainTimeout: '50ms'};
    const stuck = await givenShop({
      models: {outbox, ...quick},
      pubsub: {url: link.url, timeout: '1h', ...quick},
    });
    await stuck.pubsub.publish('connected');
    // New connections are refused too, so that this instance cannot recover.
    link.refusing = true;
    link.silence();
    await stuck.run(() => stuck.pubsub.publish('placed'));
    await waitFor(() => stuck.pubsub.stats().pending > 0);
    const other = await givenShop({keep: true, models: {outbox}});
    await waitFor(() => other.service.stats().relayed === 1);
  });
});
