// What the drill needs of each database. It connects anew each time, as a script
// would, and because the database restarts.
const {
  connectToMongoDB,
  startMongoDB,
  startPostgres,
} = require('@loopwire/test-support');
const {Client} = require('pg');

async function withPostgres(url, work) {
  const client = new Client(url).on('error', () => {});
  try {
    await client.connect();
    return await work(
      async (sql, values) => (await client.query(sql, values)).rows,
    );
  } finally {
    await client.end();
  }
}

async function withMongoDB(url, work) {
  const {client, db} = await connectToMongoDB(url);
  return work(db).finally(() => client.close());
}

module.exports = {
  postgresql: {
    start: startPostgres,
    // It stops at once, and recovers as after a crash.
    crashSignal: 'SIGQUIT',
    reconnectMs: 100,
    rename: (url, id, name) =>
      withPostgres(url, run =>
        run('UPDATE device SET name = $1 WHERE id = $2', [name, id]),
      ),
    read: url =>
      withPostgres(url, async run => ({
        readings: await run('SELECT id, value FROM reading'),
        devices: await run('SELECT name FROM device'),
        waiting: await run('SELECT id FROM loopwire_outbox'),
      })),
  },
  mongodb: {
    // What the docs advise, as a killed instance's transaction holds its records this long.
    start: () =>
      startMongoDB(['--setParameter', 'transactionLifetimeLimitSeconds=8']),
    crashSignal: 'SIGKILL',
    // The server must elect itself, and the driver must find it.
    reconnectMs: 3000,
    rename: (url, id, name) =>
      withMongoDB(url, db =>
        db
          .collection('Device')
          .updateOne(
            {_id: id},
            {$set: {name}},
            {writeConcern: {w: 'majority'}},
          ),
      ),
    read: url =>
      withMongoDB(url, async db => {
        const all = name => db.collection(name).find().toArray();
        return {
          readings: await all('Reading'),
          devices: await all('Device'),
          waiting: await all('loopwire_outbox'),
        };
      }),
  },
};
