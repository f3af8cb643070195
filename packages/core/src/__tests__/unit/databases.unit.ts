import {expect} from '@loopback/testlab';
import {once} from 'node:events';
import {dirname} from 'node:path';
import {
  columnType,
  DataSource,
  describeDatabase,
  followTransaction,
} from '../../data';

describe('the table of databases', () => {
  const databaseWith = (connector: object) =>
    describeDatabase({connector} as DataSource);

  it('takes the safe path for a connector that it does not know', () => {
    const database = databaseWith({name: 'other'});
    expect(database.understandsFilters).to.be.false();
    expect(database.begin).to.be.undefined();
  });

  it('takes the safe path, and warns, if a connector lacks a member', async () => {
    const warned = once(process, 'warning');
    const database = databaseWith({name: 'sqlite3', executeSQL() {}});
    expect(database.understandsFilters).to.be.false();
    expect((await warned)[0].message).to.match(
      /^In loopback-connector-sqlite3 .+, the connector's buildColumnNames is not/,
    );
  });

  it('gives a column type for each database that has one', () => {
    expect(columnType('longText')).to.eql({
      postgresql: {dataType: 'text'},
      mysql: {dataType: 'LONGTEXT'},
      mssql: {dataType: 'nvarchar', dataLength: 'max'},
    });
  });
});

describe('the hooks on datasources', () => {
  function freshModules(): typeof import('../../data') {
    const folder = dirname(require.resolve('../../data'));
    const loaded = {...require.cache};
    for (const path in loaded) {
      if (path.startsWith(folder)) delete require.cache[path];
    }
    const fresh = require('../../data');
    Object.assign(require.cache, loaded);
    return fresh;
  }

  it('pass calls straight on once nobody listens', () => {
    // Take fresh modules, as other tests in this process may still listen.
    const {DataSourceHooks, watchDataSources} = freshModules();
    const received: unknown[] = [];
    class Source {
      connector = {all: (...args: unknown[]) => received.push(args.at(-1))};
      ready(_target: object, args: object) {
        received.push(args);
      }
    }
    const source = new Source();
    let isListening = true;
    watchDataSources(source, {isListening: () => isListening, used() {}});
    DataSourceHooks.of(source as unknown as DataSource);
    const done = () => {};
    const args = {length: 0, callee: done};
    const passesStraightOn = () => {
      source.ready({}, args);
      source.connector.all('Note', {}, {}, done);
      return received.splice(0).map(each => each === args || each === done);
    };
    expect(passesStraightOn()).to.eql([false, false]);
    isListening = false;
    expect(passesStraightOn()).to.eql([true, true]);
  });

  it('refuse a juggler whose calls they cannot see', () => {
    const listener = {isListening: () => false, used() {}};
    expect(() => freshModules().watchDataSources({}, listener)).to.throw(
      /^In loopback-datasource-juggler .+, DataSource.ready is not/,
    );
  });
});

describe('a transaction', () => {
  const givenHandle = () => ({
    commit: async () => 'committed',
    rollback: async () => 'rolled back',
  });

  it('tells of its end stage by stage, whoever listened first', async () => {
    const handle = givenHandle();
    const heard: string[] = [];
    for (const stage of ['relay', 'feed', 'cache', 'feed'] as const) {
      followTransaction(handle).afterEnd(stage, async () => heard.push(stage));
    }
    expect(await handle.commit()).to.equal('committed');
    expect(heard).to.eql(['cache', 'feed', 'feed', 'relay']);
    expect(followTransaction(handle).isOpen).to.be.false();
  });

  it('rolls back if what must precede its commit fails', async () => {
    const handle = givenHandle();
    const transaction = followTransaction(handle);
    transaction.beforeEnd(() => Promise.reject(new Error('no rows')));
    await expect(handle.commit()).to.be.rejectedWith('no rows');
    expect(transaction.lastEnd?.outcome).to.equal('rolledBack');
  });

  it('undoes only what came after the savepoint that it goes back to', () => {
    const transaction = followTransaction(givenHandle());
    const undone: string[] = [];
    for (const name of ['a', 'b', 'c']) {
      transaction.followSavepoint('savepoint', name);
      transaction.onUndo(() => undone.push(name));
    }
    transaction.followSavepoint('release', 'c');
    transaction.followSavepoint('rollbackTo', 'b');
    expect(undone).to.eql(['c', 'b']);
  });
});
