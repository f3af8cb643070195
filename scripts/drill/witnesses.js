const {once} = require('node:events');
const {createServer} = require('node:http');
const {buffer} = require('node:stream/consumers');
const {verifyWebhook} = require('@loopwire/callback');
const {PubSubService} = require('@loopwire/pubsub');
const {LOOPBACK} = require('@loopwire/test-support');

/** The ids under which each thing has arrived, once for each time. */
class Arrivals extends Map {
  add(key, id) {
    this.set(key, [...(this.get(key) ?? []), id]);
  }
}

const valueIn = name => Number(/^new (\d+)$/.exec(name)?.[1]);

async function readTables(kind, url) {
  const {readings, devices, waiting} = await kind.read(url);
  const stored = new Arrivals();
  for (const row of readings) stored.add(row.value, row);
  const registered = new Set(
    devices.map(({name}) => valueIn(name)).filter(Boolean),
  );
  return {readings: stored, registered, waiting};
}

/** Watches what arrives: webhooks, messages, change events, and rows. */
async function startWitnesses({secret, broker, kind, database}) {
  const webhooks = new Arrivals();
  const refused = new Set();
  const firstAttempts = new Map();
  const receiver = createServer((request, response) => {
    const value = Number(request.url.slice(1));
    if (!firstAttempts.has(value)) firstAttempts.set(value, performance.now());
    buffer(request)
      .then(body => {
        verifyWebhook(body, request.headers, secret);
        const fail = value % 3 === 0 && !refused.has(value);
        if (fail) refused.add(value);
        else webhooks.add(value, request.headers['webhook-id']);
        response.writeHead(fail ? 503 : 204).end();
      })
      .catch(() => response.writeHead(401).end());
  });
  await once(receiver.listen(0, LOOPBACK), 'listening');

  const updates = new Set();
  const creations = new Arrivals();
  const messages = new Arrivals();
  const pubsub = new PubSubService({url: broker.url});
  // Its link breaks with the broker's, and what that costs is counted.
  pubsub.on('failure', () => {});
  const listen = (filter, handler) =>
    pubsub.subscribe(filter, handler, {group: 'drill'});
  await listen('loopback/changes/Device/+/update', ({target, data}) =>
    updates.add(`${target}:${data.name}`),
  );
  await listen(
    'loopback/changes/Device/+/create',
    ({data: {name}}, {id}) => valueIn(name) && creations.add(valueIn(name), id),
  );
  await listen(
    'owners/+/devices',
    ({name}, {id}) => valueIn(name) && messages.add(valueIn(name), id),
  );

  return {
    receiverUrl: `http://${LOOPBACK}:${receiver.address().port}`,
    firstAttempts,
    messages,
    async arrived() {
      const tables = await readTables(kind, database.url);
      return {webhooks, updates, creations, messages, ...tables};
    },
    async stop() {
      receiver.close().closeAllConnections();
      await pubsub.close();
    },
  };
}

module.exports = {startWitnesses};
