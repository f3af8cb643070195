const assert = require('node:assert/strict');
const {get} = require('node:http');
const {join} = require('node:path');
const {text} = require('node:stream/consumers');
const {startRedis} = require('@loopwire/test-support');
const {startServer, wrk} = require('../../lib/http');
const {LARGE, SMALL} = require('./bodies');

const UNIT = 'requests a second';
const HIT = 'loopwire; hit';
// The frameworks take some seconds to reach their full speed.
const WARM_UP_SECONDS = 4;
const COLD_REQUESTS = 1000;

function fetchOnce(url) {
  return new Promise((resolve, reject) => {
    get(url, {agent: false}, response =>
      text(response).then(body => resolve({body, ...response.headers}), reject),
    ).on('error', reject);
  });
}

/** Runs `work` with a starter of servers, and stops those that it started. */
async function withServers(work) {
  const started = [];
  const keep = server => (started.push(server), server);
  try {
    await work({
      redis: async () => keep(await startRedis()).url,
      peer: async (...args) =>
        keep(await startServer(join(__dirname, 'peers.js'), args)).url,
      ours: async (...args) =>
        keep(await startServer(join(__dirname, 'loopwire.js'), args)).url,
    });
  } finally {
    for (const server of started.reverse()) await server.stop();
  }
}

/** Checks that each URL gives the body, and ours a hit, and warms it up. */
async function contenders(body, urls, hits = []) {
  for (const [name, url] of Object.entries(urls)) {
    await fetchOnce(url);
    const answer = await fetchOnce(url);
    assert.equal(answer.body, JSON.stringify(body), `the body from ${name}`);
    const status = hits.includes(name) ? HIT : undefined;
    assert.equal(answer['cache-status'], status, `the status from ${name}`);
    await wrk(url, WARM_UP_SECONDS);
  }
  return Object.fromEntries(
    Object.entries(urls).map(([name, url]) => [
      name,
      seconds => wrk(url, seconds),
    ]),
  );
}

async function edgeHit(bench, title, {redis, peer, ours}) {
  const url = await redis();
  const edges = {
    'Loopwire edge': `${await ours('cached')}/edge`,
    'Loopwire edge, Redis': `${await ours('cached', url)}/edge`,
  };
  const peers = {
    'Fastify, constant': `${await peer('fastify')}/small`,
    'Express with apicache': `${await peer('apicache')}/small`,
    'NestJS CacheInterceptor': `${await peer('nest')}/small`,
    'LoopBack, constant': `${await peer('loopback')}/small`,
    'loopback-api-component, Redis': `${await peer('apiComponent', url)}/small`,
  };
  const urls = {'node:http': `${await peer('http')}/small`, ...edges, ...peers};
  await bench.compare({
    title,
    unit: UNIT,
    contenders: await contenders(SMALL, urls, Object.keys(edges)),
    targets: Object.keys(edges).flatMap(subject => [
      {subject, of: 'node:http', atLeast: 0.85},
      ...Object.keys(peers).map(of => ({subject, of, atLeast: 1})),
    ]),
  });
}

/** One of our routes beside the constant LoopBack route with the same body. */
function besideLoopBack({kind = 'cached', path, large, atLeast}) {
  return async (bench, title, {peer, ours}) => {
    const [subject, of] = ['Loopwire', 'LoopBack, constant'];
    const urls = {
      [of]: `${await peer('loopback')}${large ? '/large' : '/small'}`,
      [subject]: `${await ours(kind)}${path}`,
    };
    const hits = kind === 'cached' ? [subject] : [];
    await bench.compare({
      title,
      unit: UNIT,
      contenders: await contenders(large ? LARGE : SMALL, urls, hits),
      targets: [{subject, of, atLeast}],
    });
  };
}

async function coldRequests(bench, title, {redis, ours}) {
  const url = await redis();
  const instances = [await ours('cached', url), await ours('cached', url)];
  const answers = await Promise.all(
    Array.from({length: COLD_REQUESTS}, (_, index) =>
      fetchOnce(`${instances[index % 2]}/cold`),
    ),
  );
  for (const {body} of answers) assert.equal(body, JSON.stringify(SMALL));
  let value = 0;
  for (const instance of instances) {
    value += Number((await fetchOnce(`${instance}/loads`)).body);
  }
  bench.figure({title, unit: 'loads', value, atLeast: 1, atMost: 1});
}

const ROWS = {
  'Edge hit, tagged, 2 KB': edgeHit,
  'Ordinary hit, 2 KB': besideLoopBack({path: '/small', atLeast: 0.95}),
  'Ordinary hit, 200 KB': besideLoopBack({
    path: '/large',
    large: true,
    atLeast: 1.5,
  }),
  'Uncached route, all components installed': besideLoopBack({
    kind: 'installed',
    path: '/plain',
    atLeast: 0.95,
  }),
  '1,000 concurrent cold requests over two instances': coldRequests,
};

module.exports = async bench => {
  for (const [title, row] of Object.entries(ROWS)) {
    if (bench.wants(title))
      await withServers(start => row(bench, title, start));
  }
};
