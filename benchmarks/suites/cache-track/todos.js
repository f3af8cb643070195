const {workspace} = require('../cache-http/workspace');

const {DefaultCrudRepository, Entity, juggler, ModelDefinition} = workspace(
  '@loopback/repository',
);

const LISTS = 100;
const TODOS_EACH = 20;
const id = {type: 'number', id: true, generated: true};

class Todo extends Entity {}
Todo.definition = new ModelDefinition({
  name: 'Todo',
  settings: {mysql: {table: 'todo'}},
  properties: {
    id,
    title: 'string',
    done: 'boolean',
    listId: {type: 'number', index: true},
  },
});

class List extends Entity {}
List.definition = new ModelDefinition({
  name: 'List',
  settings: {mysql: {table: 'list'}},
  properties: {id, title: 'string'},
}).hasMany('todos', {source: List, target: () => Todo, keyTo: 'listId'});

/** Another program's connection, which the cache does not see. */
async function connectOther(url, isPostgres) {
  const client = isPostgres
    ? new (workspace('pg').Client)(url)
    : await workspace('mysql2/promise').createConnection(url);
  if (isPostgres) await client.on('error', () => {}).connect();
  const rowsOf = result => (isPostgres ? result.rows : result[0]);
  return {
    run: sql => client.query(sql).then(rowsOf),
    close: () => client.end(),
  };
}

function connect(url) {
  const isPostgres = url.startsWith('postgres');
  const connector = workspace(
    `loopback-connector-${isPostgres ? 'postgresql' : 'mysql'}`,
  );
  const source = new juggler.DataSource({name: 'db', connector, url, max: 3});
  const todos = new DefaultCrudRepository(Todo, source);
  const lists = new DefaultCrudRepository(List, source);
  const todosOf = lists.createHasManyRepositoryFactoryFor('todos', () => todos);
  lists.registerInclusionResolver('todos', todosOf.inclusionResolver);
  return {
    url,
    isPostgres,
    source,
    todos,
    lists,
    todosOf,
    connectOther: () => connectOther(url, isPostgres),
  };
}

async function fill({source, lists, todos}) {
  await source.automigrate();
  const times = (length, make) => Array.from({length}, (_, at) => make(at));
  await lists.createAll(times(LISTS, at => ({title: `List ${at + 1}`})));
  await todos.createAll(
    times(LISTS * TODOS_EACH, at => ({
      title: `The thing to do that has the number ${at + 1}`,
      done: false,
      listId: Math.floor(at / TODOS_EACH) + 1,
    })),
  );
}

module.exports = {connect, fill, LISTS, TODOS_EACH};
