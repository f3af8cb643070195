const {workspace} = require('../cache-http/workspace');

const {DefaultCrudRepository, Entity, juggler, ModelDefinition} = workspace(
  '@loopback/repository',
);

const LISTS = 100;
const TODOS_EACH = 20;
const id = {type: 'number', id: true, generated: true};
const CONNECTORS = {postgres: 'postgresql', mysql: 'mysql', mongodb: 'mongodb'};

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

/** The id of the nth record on MongoDB, as a URL would have it. */
function objectIdOf(number) {
  return `65${String(number).padStart(22, '0')}`;
}

function connect(url) {
  const isPostgres = url.startsWith('postgres');
  const name = CONNECTORS[url.split(':')[0]];
  const connector = workspace(`loopback-connector-${name}`);
  const source = new juggler.DataSource({
    name: 'db',
    connector,
    url,
    max: 3,
    lazyConnect: name === 'mongodb',
  });
  if (name === 'mongodb') {
    for (const {definition} of [Todo, List])
      definition.addProperty('id', {...id, type: 'string'});
    Todo.definition.properties.listId.type = 'string';
  }
  const todos = new DefaultCrudRepository(Todo, source);
  const lists = new DefaultCrudRepository(List, source);
  const todosOf = lists.createHasManyRepositoryFactoryFor('todos', () => todos);
  lists.registerInclusionResolver('todos', todosOf.inclusionResolver);
  return {
    url,
    isPostgres,
    idOf: name === 'mongodb' ? objectIdOf : number => number,
    source,
    todos,
    lists,
    todosOf,
    connectOther: () => connectOther(url, isPostgres),
  };
}

async function fill({source, lists, todos, idOf}) {
  await source.automigrate();
  const insert = async (repository, length, make) => {
    const rows = Array.from({length}, (_, at) => make(at));
    if (idOf(1) === 1) return repository.createAll(rows);
    // A repository would make up its own ObjectIds.
    const stored = ({listId, ...row}, at) => ({
      ...row,
      _id: new source.ObjectID(idOf(at + 1)),
      ...(listId && {listId: new source.ObjectID(listId)}),
    });
    return source.execute(
      repository.entityClass.name,
      'insertMany',
      rows.map(stored),
    );
  };
  await insert(lists, LISTS, at => ({title: `List ${at + 1}`}));
  await insert(todos, LISTS * TODOS_EACH, at => ({
    title: `The thing to do that has the number ${at + 1}`,
    done: false,
    listId: idOf(Math.floor(at / TODOS_EACH) + 1),
  }));
}

module.exports = {connect, fill, LISTS, TODOS_EACH};
