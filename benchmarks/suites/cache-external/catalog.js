const {withTracking} = require('../cache-track/application');

const TABLES = 1000;

/** Each table has ten columns and a foreign key, and every tenth has a view. */
async function manyTables(bench, title, db) {
  const other = await db.connectOther();
  const columns = [...'abcdefgh'].map(
    (name, at) => `${name} ${at % 2 ? 'int' : 'varchar(40)'}`,
  );
  for (let at = 0; at < TABLES; at++) {
    await other.run(`CREATE TABLE t${at} (id int PRIMARY KEY, parent int, ${columns},
      FOREIGN KEY (parent) REFERENCES t${at >> 1} (id) ON DELETE CASCADE)`);
    if (at % 10 === 0)
      await other.run(`CREATE VIEW v${at} AS SELECT * FROM t${at}`);
  }
  await other.close();
  const start = async track => {
    const from = performance.now();
    return withTracking(db.source, track, async service => {
      const millis = performance.now() - from;
      if (!track) return millis;
      // Only a catalog that is whole knows what lies beneath the last view.
      await service.resolve('view', () =>
        db.source.execute('SELECT * FROM v990'),
      );
      if (service.entries()[0].tags.some(tag => tag.endsWith('t990')))
        return millis;
      throw new Error('The catalog was not read');
    });
  };
  await start(false);
  const added = [];
  for (let round = 0; round < bench.rounds; round++)
    added.push((await start(true)) - (await start(false)));
  bench.figure({
    title,
    unit: 'ms more, the slowest round',
    value: Math.max(...added),
    atMost: 1000,
  });
}

module.exports = {manyTables};
