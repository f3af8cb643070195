const {once} = require('node:events');
const {createServer} = require('node:http');
const {setTimeout: sleep} = require('node:timers/promises');
const {CallbackService} = require('@loopwire/callback');
const {PubSubService} = require('@loopwire/pubsub');
const {LOOPBACK, waitFor} = require('@loopwire/test-support');
const Redis = require('ioredis');

const TOPIC = 'drill/failover';
// The writing begins this long before the failover, and ends this long after it.
const MARGIN_MS = 1500;
const PAUSE_MS = 10;
const SETTLE_MS = 30_000;

/**
 * Publishes and sends webhooks through a planned Sentinel failover, and then kills
 * the old master. Until then the receiver refuses and one group has no member, so
 * that only what the new master has can arrive. Gives what was lost.
 */
async function failOver({system: {sentinel, secret}}) {
  const client = new Redis({...sentinel.options, lazyConnect: true});
  const services = [];
  const start = async service => {
    // Its link breaks at the failover, and what that costs is counted.
    services.push(service.on('failure', () => {}));
    await service.start();
    return service;
  };
  const arrived = {member: new Set(), backlog: new Set(), webhook: new Set()};
  let refuses = true;
  const receiver = createServer((request, response) => {
    if (!refuses) arrived.webhook.add(Number(request.url.slice(1)));
    response.writeHead(refuses ? 503 : 204).end();
  });
  await once(receiver.listen(0, LOOPBACK), 'listening');
  const url = `http://${LOOPBACK}:${receiver.address().port}`;

  try {
    const publisher = await start(new PubSubService({client}));
    const reader = await start(new PubSubService({client}));
    const join = group =>
      reader.subscribe(TOPIC, value => arrived[group].add(value), {group});
    await join('member');
    await reader.unsubscribe(await join('backlog'));
    const sender = await start(
      new CallbackService({
        client,
        secret,
        allow: [LOOPBACK],
        retry: Array(30).fill('2s'),
        // An attempt that the failover interrupts is repeated after this.
        lockDuration: '3s',
      }),
    );

    const [published, sent] = await during(
      sleep(MARGIN_MS)
        .then(() => sentinel.failover())
        .then(() => sleep(MARGIN_MS)),
      value => publisher.publish(TOPIC, value),
      value => sender.send({url: `${url}/${value}`}),
    );
    await sentinel.master.kill();
    refuses = false;
    await join('backlog');

    console.log(
      `${published.length} messages and ${sent.length} webhooks around it`,
    );
    const missing = (what, values) =>
      values
        .filter(value => !arrived[what].has(value))
        .map(value => `${what} ${value}`);
    const lost = () => [
      ...missing('member', published),
      ...missing('backlog', published),
      ...missing('webhook', sent),
    ];
    await waitFor(() => lost().length === 0, SETTLE_MS).catch(() => {});
    return lost();
  } finally {
    await Promise.all(services.map(service => service.close()));
    receiver.close().closeAllConnections();
  }
}

/** Repeats each write until `fault` has ended. Gives the values that each had acknowledged. */
function during(fault, ...writes) {
  let lasts = true;
  const ended = fault.finally(() => (lasts = false));
  const repeat = async write => {
    const acknowledged = [];
    let value = 0;
    for (; lasts; value++) {
      await write(value).then(
        () => acknowledged.push(value),
        () => {},
      );
      await sleep(PAUSE_MS);
    }
    // A service that took nothing more would lose nothing, so this one must succeed.
    await write(value);
    return [...acknowledged, value];
  };
  return Promise.all([...writes.map(repeat), ended]);
}

module.exports = {failOver};
