const {startServer, withServers} = require('../../lib/http');
const {unmoved} = require('../cache-http/contenders');
const {fill} = require('./todos');

/** `still` is a count in `stats()` that must not move, or the row measures something else. */
function beside(baseline, subject, path, atLeast, still) {
  return async (bench, title, db) => {
    await fill(db);
    await withServers(async keep => {
      const contender = async kind => {
        const server = await keep(
          startServer(require.resolve('./server'), [kind, db.url]),
        );
        await (await fetch(server.url + path)).arrayBuffer();
        const around =
          still && unmoved(server, '/stats', stats => stats[still]);
        return {server, requests: [{path}], around};
      };
      await bench.pair({
        title,
        contenders: {
          [baseline]: await contender(baseline),
          [subject]: await contender(subject),
        },
        targets: [{subject, atLeast}],
      });
    });
  };
}

module.exports = {beside};
