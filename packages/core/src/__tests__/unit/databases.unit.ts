import {expect} from '@loopback/testlab';
import {once} from 'node:events';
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
