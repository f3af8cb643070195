import {juggler} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {
  DATABASES,
  needs,
  startRedis,
  TestServer,
  useDatabase,
} from '@loopwire/test-support';
import fc from 'fast-check';
import {internalsOf} from '../../internal';
import {givenSequelizeSource} from '../fixtures/sequelize';
import {Db, fill, givenTodoApp, Read, TodoApp} from '../fixtures/todo-app';

const isSql = ({source}: Db) =>
  source.connector?.relational ?? 'sequelize' in source;
const BY_RANK = ['rank DESC', 'id ASC'];

const READS: Record<string, Read> = {
  lists: db => db.lists.find({include: ['todos']}),
  count: db => db.todos.count({done: true}),
  raw: async db =>
    isSql(db) && db.source.execute('SELECT max(id) AS n FROM todos'),
  label: db => db.labels.findById('RED'),
  either: db =>
    db.todos.find({where: {or: [{listId: 1, done: true}, {rank: 2}]}}),
  several: db => db.todos.find({where: {listId: {inq: [2, 3]}, rank: {gt: 1}}}),
};
for (const [listId, id] of [
  [1, 1],
  [2, 5],
  [4, 11],
]) {
  const where = {listId};
  const some: Record<string, Read> = {
    todo: db => db.todos.findById(id, {include: ['list', 'labels']}),
    exists: db => db.todos.exists(id),
    parent: db => db.listOf(id),
    labels: db => db.labelsOf(id).find(),
    list: db => db.lists.findById(listId, {include: ['todos']}),
    open: db => db.todosOf(listId).find({where: {done: false}}),
    size: db => db.todos.count(where),
    top: db => db.todos.findOne({where, order: BY_RANK}),
    page: db => db.todos.find({where, order: BY_RANK, skip: 1, limit: 1}),
    titles: db => db.todos.find({where, fields: ['title']}),
  };
  for (const name in some) READS[`${name} ${listId}`] = some[name];
}

const id = fc.integer({min: 1, max: 12});
const listId = fc.integer({min: 1, max: 4});
const labelId = fc.constantFrom('red', 'blue', 'Red', 'RED');
const todo = fc.record(
  {
    title: fc.constantFrom('a', 'b', 'c'),
    done: fc.boolean(),
    rank: fc.integer({min: 1, max: 4}),
    listId,
  },
  {requiredKeys: []},
);
const values = fc.record({id, listId, labelId, todo, commits: fc.boolean()});
type Values = typeof values extends fc.Arbitrary<infer T> ? T : never;

const whole = (v: Values) => ({title: 'z', done: false, rank: 2, ...v.todo});
const changes = (v: Values) =>
  Object.keys(v.todo).length ? v.todo : {rank: 4};

const WRITES: Record<string, (db: Db, v: Values) => Promise<unknown>> = {
  create: (db, v) =>
    db.todosOf(v.listId).create({...whole(v), listId: v.listId}),
  createAll: (db, v) =>
    db.todos.createAll([whole(v), {...whole(v), listId: v.listId}]),
  createList: (db, v) => db.lists.create({title: v.labelId}),
  update: (db, v) => db.todos.updateById(v.id, changes(v)),
  rank: (db, v) => db.todos.updateById(v.id, {rank: v.listId}),
  finish: (db, v) => db.todos.updateById(v.id, {done: v.commits}),
  move: (db, v) => db.todos.updateById(v.id, {listId: v.listId}),
  rename: (db, v) => db.lists.updateById(v.listId, {title: `${v.id}`}),
  replace: (db, v) => db.todos.replaceById(v.id, whole(v)),
  upsert: (db, v) =>
    (db.labels.modelClass ?? Object(db.labels).sequelizeModel).upsert({
      id: v.labelId,
      colour: `${v.id}`,
    } as never) as never,
  patchInstance: async (db, v) => {
    const {modelClass, sequelizeModel} = Object(db.todos);
    if (sequelizeModel)
      return (await sequelizeModel.findByPk(v.id))?.update(changes(v));
    return (await modelClass.findById(v.id))?.updateAttributes(changes(v));
  },
  updateAll: (db, v) =>
    db.todos.updateAll({done: v.commits}, {listId: v.listId}),
  delete: (db, v) => db.todos.deleteById(v.id),
  deleteAll: (db, v) => db.todos.deleteAll({listId: v.listId, rank: 4}),
  link: (db, v) => db.labelsOf(v.id > 6 ? 1 : 5).link(v.labelId),
  unlink: (db, v) => db.labelsOf(v.id > 6 ? 1 : 5).unlink(v.labelId),
  recolour: (db, v) => db.labels.updateById(v.labelId, {colour: `${v.id}`}),
  raw: async (db, v) =>
    isSql(db) &&
    db.source.execute(
      `UPDATE todos SET title = 'raw ${v.id}' WHERE id = ${v.id}`,
    ),
  // SQLite's connector has no isolation levels, and so begins no transaction.
  transaction: async ({source, todos}, v) => {
    if (/sqlite3|memory/.test(source.connector?.name ?? '')) return;
    const transaction = await source.beginTransaction({});
    try {
      await todos.updateAll(changes(v), {id: v.id}, {transaction});
      await todos.create(whole(v), {transaction});
    } finally {
      await (v.commits ? transaction.commit() : transaction.rollback());
    }
  },
};

describe('routes under `track`, and their uncached twins', () => {
  needs('redis');
  let redis: TestServer;
  before(async () => (redis = await startRedis()));
  after(() => redis?.stop());

  const kinds = [
    ...DATABASES.map(connector => ({connector, dialect: undefined})),
    {connector: 'mongodb', dialect: undefined},
    {connector: 'postgresql', dialect: 'postgres'},
    {connector: 'mysql', dialect: 'mysql'},
    {connector: 'sqlite3', dialect: 'sqlite'},
  ] as const;
  for (const [seed, {connector, dialect}] of kinds.entries()) {
    describe(`on ${connector}${dialect ? ', through Sequelize' : ''}`, () => {
      const database = useDatabase(connector);
      const instances: TodoApp[] = [];

      before(async () => {
        // Two instances cannot share the memory connector's data.
        const options = {url: redis.url, namespace: `test${seed}`, timeout: 10};
        for (const each of connector === 'memory' ? [{}] : [options, options]) {
          const source = dialect
            ? await givenSequelizeSource(dialect, database)
            : new juggler.DataSource({...database.settings});
          instances.push(await givenTodoApp(source, READS, each));
        }
        await fill(instances[0].db);
      });
      database.beforeStop(async () => {
        for (const {app, db} of instances) {
          await app.stop();
          await db.source.stop();
        }
      });

      it('are equal after any write, among concurrent readers', async function () {
        // eslint-disable-next-line @typescript-eslint/no-invalid-this
        this.timeout(240_000);
        const names = Object.keys(READS);
        const steps = fc.sample(
          fc.record({
            write: fc.constantFrom(...Object.keys(WRITES)),
            values,
            writer: fc.nat(instances.length - 1),
            racing: fc.subarray(names, {minLength: 6, maxLength: 6}),
          }),
          {seed, numRuns: 50, unbiased: true},
        );
        let hits = 0;
        for (const {write, writer, racing, ...step} of steps) {
          const own = instances[writer];
          const other = instances[1 - writer] ?? own;
          const readers = racing.map((name, at) =>
            (at % 2 ? own : other).cached(name),
          );
          await WRITES[write](own.db, step.values).catch(error => {
            if (
              !/not found|not exist|could not|Constraint/i.test(String(error))
            )
              throw error;
          });
          await Promise.all(readers);
          // The first may be under way, and from before the write.
          const {subscriber} = internalsOf(other.service).shared ?? {};
          await subscriber?.confirm().then(() => subscriber.confirm());
          const compare = async (name: string, at: number) => {
            const instance = at % 2 ? own : other;
            const {body, hit} = await instance.cached(name);
            hits += Number(hit);
            const label = `${name}, after ${write} ${JSON.stringify(step.values)}`;
            expect([label, body]).to.eql([label, await instance.plain(name)]);
          };
          await Promise.all(names.map(compare));
        }
        // Sequelize's reads go mostly by table.
        expect(hits).to.be.above(
          steps.length * names.length * (dialect ? 0.3 : 0.5),
        );
      });
    });
  }
});
