const {setFlagsFromString} = require('node:v8');
const {runInNewContext} = require('node:vm');
const {workspace} = require('../cache-http/workspace');
const {withTracking} = require('./application');

const {juggler} = workspace('@loopback/repository');
const QUERIES = 1_000_000;
const WARM_UP = 100_000;

setFlagsFromString('--expose-gc');
const gc = runInNewContext('gc');

function heapMiB() {
  gc();
  return process.memoryUsage().heapUsed / 2 ** 20;
}

// On the memory connector, whose empty table answers at once.
async function distinctQueries(bench, title) {
  const source = new juggler.DataSource({connector: 'memory'});
  const model = source.createModel('Account', {email: 'string'});
  await withTracking(source, true, async service => {
    let before;
    for (let at = 0; at < WARM_UP + QUERIES; at++) {
      if (at === WARM_UP) before = heapMiB();
      const where = {email: `${at}@example.com`};
      await service.resolve(where.email, () => model.count(where));
    }
    bench.figure({
      title,
      unit: 'MiB more',
      value: heapMiB() - before,
      atMost: 2,
    });
  });
}

async function largeResult(bench, title, {source, todos}) {
  await source.automigrate();
  await source.execute(
    "INSERT INTO todo (title, listid) SELECT 'x', 1 FROM generate_series(1, 100000)",
  );
  await withTracking(source, true, async service => {
    const read = async () => (await todos.find({where: {listId: 1}})).length;
    await service.resolve('all', read);
    const [{tags}] = service.entries();
    bench.figure({
      title,
      unit: 'tags',
      value: tags.length,
      atLeast: 1,
      atMost: 10,
    });
  });
}

module.exports = {distinctQueries, heapMiB, largeResult};
