const {CacheBindings, CacheComponent} = require('@loopwire/cache');
const {workspace} = require('../cache-http/workspace');

const {Application} = workspace('@loopback/core');

/** Gives `work` a cache service with this `track` option. */
async function withTracking(source, track, work) {
  const app = new Application();
  app.component(CacheComponent);
  app.configure(CacheBindings.COMPONENT).to({track});
  app.bind('datasources.db').to(source);
  if (track.external)
    await (await app.get(CacheBindings.TRACKER)).migrateSchema();
  await app.start();
  try {
    return await work(await app.get(CacheBindings.SERVICE));
  } finally {
    await app.stop();
  }
}

module.exports = {withTracking};
