const {startMongoDB, startPostgres} = require('@loopwire/test-support');
const {withServers} = require('../../lib/http');
const {beside} = require('./beside');
const hitsBesideOracle = require('./hits');
const {distinctQueries, largeResult} = require('./memory');
const {connect} = require('./todos');

const ROWS = {
  'Reads by id, by relation and with include, among 5% writes':
    hitsBesideOracle,
  'Tracked hit, ordinary': beside(
    'untracked',
    'tracked',
    '/hit',
    0.95,
    'misses',
  ),
  'Tracked hit, edge': beside('untracked', 'tracked', '/edge', 0.95, 'misses'),
  'Tracked miss': beside(
    'untracked',
    'tracked',
    '/miss?n={unique}',
    0.85,
    'hits',
  ),
  'Tracked write': beside('untracked', 'tracked', '/write', 0.9),
  'Uncached route under track': beside('absent', 'tracked', '/plain', 0.95),
  'Heap after a million distinct queries': distinctQueries,
  'Dependencies of a result of 100,000 records': largeResult,
};

const MONGODB_ROWS = {
  'On MongoDB, reads by id, by relation and with include, among 5% writes': (
    bench,
    title,
    db,
  ) => hitsBesideOracle(bench, title, db, true, 0.95),
  'On MongoDB, tracked write': beside('untracked', 'tracked', '/write', 0.9),
  'On MongoDB, tracked miss': beside(
    'untracked',
    'tracked',
    '/miss?n={unique}',
    0.85,
    'hits',
  ),
};

module.exports = async bench => {
  await runRows(bench, ROWS, () => startPostgres(['-c', 'fsync=off']));
  await runRows(bench, MONGODB_ROWS, startMongoDB);
};

function runRows(bench, all, startDatabase) {
  return withServers(async keep => {
    const rows = Object.entries(all).filter(([title]) => bench.wants(title));
    if (rows.length === 0) return;
    const {url} = await keep(startDatabase());
    const db = connect(url);
    try {
      for (const [title, row] of rows) await row(bench, title, db);
    } finally {
      await db.source.disconnect();
    }
  });
}
