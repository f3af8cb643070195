const {once} = require('node:events');
const {createServer} = require('node:http');
const {LOOPBACK} = require('@loopwire/test-support');
const {BODY, HEADERS} = require('./content');

/** An origin in this process, which counts its requests. */
async function startOrigin(
  respond = response => response.writeHead(200, HEADERS).end(BODY),
) {
  let requests = 0;
  const server = createServer((request, response) => {
    requests++;
    respond(response);
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  const {port} = server.address();
  return {
    port,
    url: `http://${LOOPBACK}:${port}`,
    /** Fills a cache with `warm`, and fails a measurement that has a miss. */
    async hitsOnly(warm, measure) {
      const body = Buffer.from(await (await warm()).arrayBuffer());
      if (!body.equals(BODY)) throw new Error('A contender gave a wrong body');
      const before = requests;
      const figure = await measure();
      if (requests > before) throw new Error('A contender asked the origin');
      return figure;
    },
    stop() {
      server.close();
      server.closeAllConnections();
    },
  };
}

module.exports = {startOrigin};
