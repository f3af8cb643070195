const {once} = require('node:events');
const {readFileSync} = require('node:fs');
const {connect} = require('node:net');
const {setTimeout: sleep} = require('node:timers/promises');
const {LOOPBACK, startMosquitto} = require('@loopwire/test-support');
const {connectAsync} = require('mqtt');
const {startServer} = require('../../lib/http');

const TITLE = '5,000 event streams on one topic, through Mosquitto';
const STREAMS = 5000;
const OPENED_AT_ONCE = 100;
// Each event has one closing brace, and nothing else on a stream has any.
const EVENT_END = '}'.charCodeAt(0);

/** Clients that count their events. */
class Audience {
  sockets = [];
  sent = 0;

  constructor(port) {
    this.port = port;
  }

  async open(count) {
    for (let opened = 0; opened < count; opened += OPENED_AT_ONCE) {
      await Promise.all(Array.from({length: OPENED_AT_ONCE}, () => this.add()));
    }
  }

  async add() {
    const socket = connect(this.port, LOOPBACK);
    this.sockets.push(socket);
    socket.write('GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n');
    const [head] = await once(socket, 'data');
    if (!head.includes('HTTP/1.1 200')) throw new Error(`Refused: ${head}`);
    let events = 0;
    socket.on('data', chunk => {
      for (let at = -1; (at = chunk.indexOf(EVENT_END, at + 1)) >= 0;) {
        if (++events > this.sent) this.round.reject(new Error('A duplicate'));
        if (--this.round.left === 0) this.round.resolve();
      }
    });
    socket.on('close', () => this.round?.reject(new Error('A stream ended')));
  }

  /** Resolves when every client has the event that `send` causes. */
  receive(send) {
    return new Promise((resolve, reject) => {
      this.round = {left: this.sockets.length, resolve, reject};
      send(++this.sent).catch(reject);
    });
  }

  close() {
    for (const socket of this.sockets) socket.destroy();
  }
}

function residentKiB({pid}) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return Number(/VmRSS:\s*(\d+)/.exec(status)[1]);
}

/** The broker's own count, which it publishes each second that it changes. */
async function subscriptionCounter(client) {
  const count = '$SYS/broker/subscriptions/count';
  let latest;
  client.on('message', (topic, body) => {
    if (topic === count) latest = Number(body);
  });
  await client.subscribeAsync(count);
  return async () => {
    await sleep(2500);
    return latest;
  };
}

module.exports = async bench => {
  if (!bench.wants(TITLE)) return;
  const broker = await startMosquitto({settings: ['sys_interval 1']});
  const publisher = await connectAsync(broker.url, {protocolVersion: 5});
  const cleanUps = [() => broker.stop(), () => publisher.endAsync()];
  try {
    const contenders = {};
    const memory = {};
    const countSubscriptions = await subscriptionCounter(publisher);
    let subscriptions = -(await countSubscriptions());
    for (const kind of ['loopwire', 'by-hand']) {
      const server = await startServer(require.resolve('./server'), [
        kind,
        broker.url,
      ]);
      const audience = new Audience(server.port);
      cleanUps.push(
        () => server.stop(),
        () => audience.close(),
      );
      const before = residentKiB(server);
      await audience.open(STREAMS);
      memory[kind] = (residentKiB(server) - before) / STREAMS;
      if (kind === 'loopwire') subscriptions += await countSubscriptions();
      const send = n =>
        publisher.publishAsync(
          `readings/${kind}`,
          JSON.stringify({n, celsius: 21.5}),
          {qos: 1},
        );
      contenders[kind] = async seconds => {
        const start = performance.now();
        let events = 0;
        for (; performance.now() - start < seconds * 1000; events += STREAMS) {
          await audience.receive(send);
        }
        return (events * 1000) / (performance.now() - start);
      };
    }
    await bench.compare({
      title: TITLE,
      unit: 'events received a second',
      contenders,
      targets: [{subject: 'loopwire', of: 'by-hand'}],
    });
    bench.figure({
      title: `${TITLE}: by the broker's count`,
      unit: 'subscriptions',
      value: subscriptions,
      atLeast: 1,
      atMost: 1,
    });
    for (const [kind, value] of Object.entries(memory)) {
      bench.figure({
        title: `${TITLE}: memory, ${kind}`,
        unit: 'KiB a stream',
        value,
      });
    }
  } finally {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  }
};
