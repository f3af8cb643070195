// Measures what `track` asks of a database: its catalog, and other programs' writes.
const {startMariaDB, startPostgres} = require('@loopwire/test-support');
const {withServers} = require('../../lib/http');
const {beside} = require('../cache-track/beside');
const hitsBesideOracle = require('../cache-track/hits');
const {connect} = require('../cache-track/todos');
const {bulkWrite, freshness} = require('./changes');
const {manyTables} = require('./catalog');
const {writers} = require('./writers');

const ROWS = {
  "From another program's commit to a fresh read": freshness,
  'Among 5% writes, half of them foreign': (bench, title, db) =>
    hitsBesideOracle(bench, title, db, {external: true}),
  'Hit with external, ordinary': beside(
    'tracked',
    'external',
    '/hit',
    0.95,
    'misses',
  ),
  'Hit with external, edge': beside(
    'tracked',
    'external',
    '/edge',
    0.95,
    'misses',
  ),
  'Sixteen writers of single rows': writers,
  'A statement that changes a million rows': bulkWrite,
  'The start, with 1,000 tables': manyTables,
};

// Both keep their defaults, so each commit waits for the disk.
const SERVERS = {
  PostgreSQL: startPostgres,
  MariaDB: () => startMariaDB(['--innodb-log-file-size=96M']),
};

module.exports = async bench => {
  for (const [name, start] of Object.entries(SERVERS)) {
    for (const [row, run] of Object.entries(ROWS)) {
      const title = `${row}, on ${name}`;
      if (!bench.wants(title)) continue;
      await withServers(async keep => {
        const {url} = await keep(start());
        const db = connect(url);
        await run(bench, title, db).finally(() => db.source.disconnect());
      });
    }
  }
};
