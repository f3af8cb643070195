const {setTimeout: sleep} = require('node:timers/promises');
const {withTracking} = require('../cache-track/application');
const {heapMiB} = require('../cache-track/memory');
const {fill} = require('../cache-track/todos');

const COMMITS = 1000;
const ROWS = 1_000_000;

/** Another program also writes about 200 other rows a second. */
async function freshness(bench, title, db) {
  await fill(db);
  const [other, noisy] = [await db.connectOther(), await db.connectOther()];
  const waits = [];
  await withTracking(db.source, {external: true}, async service => {
    const read = () =>
      service.resolve('todo', async () => (await db.todos.findById(1)).title);
    const noise = (async () => {
      for (let turn = 0; waits.length < COMMITS; turn++) {
        await noisy.run(
          `UPDATE todo SET title = '${turn}' WHERE id = ${2 + (turn % 1000)}`,
        );
        await sleep(4);
      }
    })();
    for (let turn = 0; turn < COMMITS; turn++) {
      await read();
      // The pause differs, so that commits fall anywhere between two polls.
      await sleep((turn * 7) % 29);
      await other.run(`UPDATE todo SET title = '${turn}' WHERE id = 1`);
      const committedAt = performance.now();
      while ((await read()) !== `${turn}`) await sleep(1);
      waits.push(performance.now() - committedAt);
    }
    await noise;
  });
  await Promise.all([other.close(), noisy.close()]);
  waits.sort((a, b) => a - b);
  bench.figure({title, unit: 'ms, median', value: waits[COMMITS / 2]});
  bench.judge('ms, 99th percentile', waits[COMMITS * 0.99], {atMost: 100});
}

async function bulkWrite(bench, title, db) {
  await fill(db);
  const other = await db.connectOther();
  const series = db.isPostgres
    ? `generate_series(1, ${ROWS})`
    : `seq_1_to_${ROWS}`;
  await other.run(`INSERT INTO todo (title) SELECT 'old' FROM ${series}`);
  await withTracking(db.source, {external: true}, async service => {
    const read = () =>
      service.resolve(
        'last',
        async () => (await db.todos.findById(ROWS)).title,
      );
    await read();
    const before = heapMiB();
    let [peak, lag] = [before, 0];
    const watch = setInterval(() => {
      lag = Math.max(lag, service.stats().externalLagSeconds);
      peak = Math.max(peak, heapMiB());
    }, 200);
    await other.run("UPDATE todo SET title = 'new'");
    const committedAt = performance.now();
    while ((await read()) !== 'new') await sleep(1);
    const wait = performance.now() - committedAt;
    clearInterval(watch);
    const [{n}] = await other.run('SELECT count(*) AS n FROM loopwire_changes');
    bench.figure({
      title,
      unit: 'rows in the log',
      value: Number(n),
      atLeast: 1,
      atMost: 100,
    });
    bench.judge('MiB more heap, at most', Math.max(peak, heapMiB()) - before, {
      atMost: 2,
    });
    bench.judge('ms to a fresh read', wait, {atMost: 250});
    bench.judge('ms of lag meanwhile, at most', lag * 1000, {atMost: 250});
  });
  await other.close();
}

module.exports = {bulkWrite, freshness};
