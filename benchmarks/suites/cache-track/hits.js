// Counts hits beside an oracle. Without `external`, that does not depend on the machine.
const {setTimeout: sleep} = require('node:timers/promises');
const {tableTag} = require('@loopwire/cache');
const {withTracking} = require('./application');
const {fill, LISTS, TODOS_EACH} = require('./todos');

const STEPS = 20_000;
const WRITES = 0.05;
/** How long a read may lag behind another program's commit. */
const MAX_LAG_MS = 250;

function seeded(state) {
  return limit => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
}

function workload({lists, todos, todosOf, idOf}, other) {
  const pick = seeded(12);
  const listId = () => idOf(pick(LISTS) + 1);
  const todoId = () => idOf(pick(LISTS * TODOS_EACH) + 1);
  const reads = [
    ['todo', todoId, ['Todo'], id => todos.find({where: {id}})],
    ['todos', listId, ['Todo'], id => todosOf(id).find()],
    [
      'list',
      listId,
      ['List', 'Todo'],
      id => lists.findById(id, {include: ['todos']}),
    ],
  ];
  const writes = [
    () => todos.create({title: 'New', done: false, listId: listId()}),
    () => todos.updateAll({title: `${pick(1e9)}`}, {id: todoId()}),
    () => todos.updateAll({done: true}, {id: todoId()}),
    () => todos.updateAll({listId: listId()}, {id: todoId()}),
    () => todos.deleteAll({id: todoId()}),
    () => lists.updateById(listId(), {title: `${pick(1e9)}`}),
  ];
  const foreignWrites = [
    () =>
      `INSERT INTO todo (title, done, listid) VALUES ('New', false, ${listId()})`,
    () => `UPDATE todo SET title = '${pick(1e9)}' WHERE id = ${todoId()}`,
    () => `UPDATE todo SET done = true WHERE id = ${todoId()}`,
    () => `UPDATE todo SET listid = ${listId()} WHERE id = ${todoId()}`,
    () => `DELETE FROM todo WHERE id = ${todoId()}`,
    () => `UPDATE list SET title = '${pick(1e9)}' WHERE id = ${listId()}`,
  ];
  return () => {
    if (pick(1000) < WRITES * 1000) {
      const at = pick(writes.length);
      const isForeign = other && pick(2) === 0;
      return {
        write: isForeign ? () => other.run(foreignWrites[at]()) : writes[at],
      };
    }
    const [name, pickId, tables, read] = reads[pick(reads.length)];
    const id = pickId();
    return {
      key: `${name} ${id}`,
      tables,
      read: async () => JSON.stringify(await read(id)),
    };
  };
}

module.exports = async (bench, title, db, track = true, atLeast = 0.9) => {
  await fill(db);
  const other = track.external && (await db.connectOther());
  const next = workload(db, other);
  const hits = {oracle: 0, track: 0, tags: 0};
  const latest = new Map();
  let stale = 0;
  let writtenAt = 0;
  await withTracking(db.source, track, async service => {
    for (let step = 0; step < STEPS; step++) {
      const {write, key, tables, read} = next();
      if (write) {
        await write();
        writtenAt = performance.now();
        continue;
      }
      const truth = await read();
      // The oracle drops an entry only if its response has changed.
      if (latest.get(key) === truth) hits.oracle++;
      latest.set(key, truth);
      const ways = {
        track: {},
        tags: {track: false, tags: tables.map(tableTag)},
      };
      for (const [way, options] of Object.entries(ways)) {
        let ran = false;
        const load = () => ((ran = true), read());
        const ask = () => service.resolve(`${way} ${key}`, load, options);
        let answer = await ask();
        // An answer that lags is no hit, and is stale unless it catches up in time.
        if (!ran && answer === truth) hits[way]++;
        while (
          other &&
          answer !== truth &&
          performance.now() < writtenAt + MAX_LAG_MS
        ) {
          answer = await sleep(1).then(ask);
        }
        if (answer !== truth) stale++;
      }
    }
  });
  if (other) await other.close();
  bench.figure({title, unit: 'stale reads', value: stale, atMost: 0});
  bench.figure({
    title: `Of the oracle's ${hits.oracle} hits, tags for whole tables keep ${hits.tags}, and track ${hits.track}`,
    unit: 'track / oracle',
    value: hits.track / hits.oracle,
    atLeast,
  });
};
