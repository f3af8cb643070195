// Ordered groups and `groups()`, on Redis.
const {PubSubService} = require('@loopwire/pubsub');
const {startRedis} = require('@loopwire/test-support');
const {setTimeout: sleep} = require('node:timers/promises');
const {rate} = require('../../lib/rate');

const KEYS = 1000;
const IN_FLIGHT = 100;
const FILTER = 'issues/{id}/changed';
const ORDERED = {orderBy: '{id}'};
// One message in this many is for the key that keeps failing.
const FAILING_EVERY = 1000;
let namespaces = 0;

/** Gives keys in no pattern, so that some are in flight twice, as real ones are. */
function randomKeys(seed = 1) {
  return () => (seed = (seed * 48271) % 2147483647) % KEYS;
}

function keysInTurn(count = 0) {
  return () => count++ % KEYS;
}

/** One operation ends when its message is both accepted and handled. */
async function startGroup(
  url,
  {members = 1, options, work, hasFailingKey, keys = randomKeys},
) {
  const namespace = `groups${++namespaces}`;
  const services = Array.from({length: members}, () =>
    new PubSubService({url, namespace}).on('failure', () => {}),
  );
  const waiting = new Map();
  const finish = seq => {
    if (seq === undefined) throw new Error('This key keeps failing');
    waiting.get(seq)();
    waiting.delete(seq);
  };
  const handle = work
    ? ({seq}) => work().then(() => finish(seq))
    : ({seq}) => finish(seq);
  for (const service of services) {
    await service.subscribe(FILTER, handle, {group: 'workers', ...options});
  }
  const [publisher] = services;
  const nextKey = keys();
  let count = 0;
  const operation = async () => {
    const seq = ++count;
    const handled = new Promise(resolve => waiting.set(seq, resolve));
    if (hasFailingKey && seq % FAILING_EVERY === 1) {
      await publisher.publish('issues/failing/changed', {});
    }
    await publisher.publish(`issues/${nextKey()}/changed`, {
      seq,
      title: 'A title',
    });
    await handled;
  };
  return {operation, services};
}

async function compare(bench, url, {title, sides, atLeast}) {
  if (!bench.wants(title)) return;
  const contenders = {};
  const services = [];
  for (const [name, side] of Object.entries(sides)) {
    const group = await startGroup(url, side);
    services.push(...group.services);
    contenders[name] = seconds =>
      rate(group.operation, seconds, {concurrency: IN_FLIGHT});
  }
  const [subject, of] = Object.keys(sides);
  await bench.compare({
    title,
    unit: 'messages/s',
    contenders,
    targets: [{subject, of, atLeast}],
  });
  await Promise.all(services.map(service => service.close()));
}

async function inspection(bench, url, title) {
  if (!bench.wants(title)) return;
  const contenders = {};
  const services = [];
  for (const waiting of [100_000, 100]) {
    const service = new PubSubService({
      url,
      namespace: `groups${++namespaces}`,
    });
    services.push(service);
    await service.unsubscribe(
      await service.subscribe(FILTER, () => {}, {group: 'workers'}),
    );
    for (let sent = 0; sent < waiting; sent += 100) {
      const topics = Array.from(
        {length: 100},
        (_, key) => `issues/${key}/changed`,
      );
      await Promise.all(topics.map(topic => service.publish(topic, {sent})));
    }
    const [group] = await service.groups();
    if (group.waiting !== waiting)
      throw new Error(`groups() says ${group.waiting}, not ${waiting}`);
    contenders[`${waiting} waiting`] = seconds =>
      rate(() => service.groups(), seconds);
  }
  const [subject, of] = Object.keys(contenders);
  await bench.compare({
    title,
    unit: 'calls/s',
    contenders,
    targets: [{subject, of, atLeast: 0.9}],
  });
  await Promise.all(services.map(service => service.close()));
}

const quick = {prefetch: IN_FLIGHT};
const slow = {options: ORDERED, work: () => sleep(5)};
const COMPARISONS = [
  {
    title: 'Groups on Redis: ordered over 1,000 keys, in turn',
    sides: {
      ordered: {options: {...quick, ...ORDERED}, keys: keysInTurn},
      unordered: {options: quick, keys: keysInTurn},
    },
    atLeast: 0.8,
  },
  {
    title: 'Groups on Redis: ordered over 1,000 keys, at random',
    sides: {
      ordered: {options: {...quick, ...ORDERED}},
      unordered: {options: quick},
    },
    atLeast: 0.8,
  },
  {
    title: 'Groups on Redis: ordered, at the default prefetch',
    sides: {ordered: {options: ORDERED}, unordered: {}},
    atLeast: 0.8,
  },
  {
    title: 'Groups on Redis: ordered, with handlers that wait 5 ms',
    sides: {'two members': {...slow, members: 2}, 'one member': slow},
    atLeast: 1.7,
  },
  {
    title: 'Groups on Redis: ordered, beside a key that keeps failing',
    sides: {
      'a failing key': {options: ORDERED, hasFailingKey: true},
      none: {options: ORDERED},
    },
    atLeast: 0.95,
  },
];
const INSPECTION = 'Groups on Redis: groups()';

module.exports = async bench => {
  const titles = [INSPECTION, ...COMPARISONS.map(it => it.title)];
  if (!titles.some(title => bench.wants(title))) return;
  const server = await startRedis();
  try {
    for (const each of COMPARISONS) await compare(bench, server.url, each);
    await inspection(bench, server.url, INSPECTION);
  } finally {
    await server.stop();
  }
};
