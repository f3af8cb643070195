// The writers are each database's own load tool, which costs far less than a client
// in Node would, and so hides little of the triggers' cost.
const {execFile} = require('node:child_process');
const {realpathSync} = require('node:fs');
const {dirname, join} = require('node:path');
const {promisify} = require('node:util');
const {binaryOf} = require('@loopwire/test-support');
const {withTracking} = require('../cache-track/application');
const {fill} = require('../cache-track/todos');

const run = promisify(execFile);
const WRITERS = 16;
const MARIADB_WRITES = 16_000;

async function pgbench(url, table, seconds) {
  const program = join(dirname(realpathSync(binaryOf('postgres'))), 'pgbench');
  const running = run(program, [
    '-n',
    `-c${WRITERS}`,
    `-T${seconds}`,
    '-f-',
    url,
  ]);
  running.child.stdin.end(
    `\\set id random(1, 2000)\nUPDATE ${table} SET title = md5(random()::text) WHERE id = :id;\n`,
  );
  return Number(/tps = ([\d.]+)/.exec((await running).stdout)[1]);
}

async function mariadbSlap(url, table) {
  const {hostname, port} = new URL(url);
  // The id comes from the clock, because one from RAND() would be drawn anew for each row.
  const query = `UPDATE ${table} SET title = MD5(RAND()) WHERE id = 1 + MICROSECOND(NOW(6)) % 2000`;
  const {stdout} = await run('mariadb-slap', [
    ...[
      '--no-defaults',
      `-h${hostname}`,
      `-P${port}`,
      '-uroot',
      '--create-schema=test',
      '--no-drop',
    ],
    ...[
      `--concurrency=${WRITERS}`,
      `--number-of-queries=${MARIADB_WRITES}`,
      `--query=${query}`,
    ],
  ]);
  return (
    MARIADB_WRITES /
    Number(/Average number of seconds.*: ([\d.]+)/.exec(stdout)[1])
  );
}

/** One instance follows the log throughout, so its polls count against the triggers too. */
async function writers(bench, title, db) {
  await fill(db);
  const other = await db.connectOther();
  await other.run(
    db.isPostgres
      ? 'CREATE TABLE plain (LIKE todo INCLUDING ALL)'
      : 'CREATE TABLE plain LIKE todo',
  );
  await other.run('INSERT INTO plain SELECT * FROM todo');
  const load = db.isPostgres ? pgbench : mariadbSlap;
  await withTracking(db.source, {external: true}, async service => {
    const contenders = {
      without: seconds => load(db.url, 'plain', seconds),
      with: seconds => load(db.url, 'todo', seconds),
    };
    const unit = 'writes a second';
    await bench.compare({
      title,
      unit,
      contenders,
      targets: [{subject: 'with', of: 'without', atLeast: 0.6}],
    });
    for (const sql of db.isPostgres
      ? ['ALTER SYSTEM SET synchronous_commit = off', 'SELECT pg_reload_conf()']
      : ['SET GLOBAL innodb_flush_log_at_trx_commit = 0']) {
      await other.run(sql);
    }
    await bench.compare({
      title: `${title}, with commits that do not wait for the disk`,
      unit,
      contenders,
      targets: [{subject: 'with', of: 'without'}],
    });
    if (service.health().status !== 'up')
      throw new Error(service.health().reason);
  });
  await other.close();
}

module.exports = {writers};
