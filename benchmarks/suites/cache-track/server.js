// Usage: server.js external|tracked|untracked|absent DATABASE_URL
const {application, parameter} = require('../cache-http/loopback');
const {workspace} = require('../cache-http/workspace');
const {connect} = require('./todos');

const {param} = workspace('@loopback/rest');
const [kind, url] = process.argv.slice(2);
const db = connect(url);
const loopwire = kind !== 'absent' && require('@loopwire/cache');
const cached = options => (loopwire ? [loopwire.cache('1h', options)] : []);
const list = () => db.lists.findById(db.idOf(1), {include: ['todos']});
let writes = 0;

const app = application({
  '/plain': [list],
  '/hit': [list, ...cached()],
  '/edge': [list, ...cached({edge: true})],
  '/miss': [list, parameter(0, param.query.string('n')), ...cached()],
  '/write': [
    () =>
      db.todos.updateById(db.idOf(100 + (writes++ % 1000)), {
        title: `${writes}`,
      }),
  ],
  '/stats': [() => app.getSync(loopwire.CacheBindings.SERVICE).stats()],
});
app.bind('datasources.db').to(db.source);
if (loopwire) {
  app
    .configure(loopwire.CacheBindings.COMPONENT)
    .to({track: kind === 'external' ? {external: true} : kind === 'tracked'});
  app.component(loopwire.CacheComponent);
}
const migrate = async () =>
  (await app.get(loopwire.CacheBindings.TRACKER)).migrateSchema();
if (kind === 'external') migrate().then(() => app.start());
else app.start();
