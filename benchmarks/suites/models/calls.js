const assert = require('node:assert');
const {fork} = require('node:child_process');
const {once} = require('node:events');
const {rate} = require('../../lib/rate');
const {devicesOn, ids, load, warmUp} = require('./devices');

const REPLY_TO = 'amq.rabbitmq.reply-to';
const ROWS = [1, 32].map(concurrency => ({
  concurrency,
  title: `Remote findById, RabbitMQ and PostgreSQL, ${concurrency} in flight`,
}));

async function bareCaller(url) {
  const connection = await load('amqplib').connect(url, {noDelay: true});
  const channel = await connection.createChannel();
  const waiting = new Map();
  const receive = ({properties: {correlationId}, content}) => {
    waiting.get(correlationId)(JSON.parse(content).data);
    waiting.delete(correlationId);
  };
  await channel.consume(REPLY_TO, receive, {noAck: true});
  let count = 0;
  const findById = id =>
    new Promise(resolve => {
      const correlationId = String(++count);
      waiting.set(correlationId, resolve);
      const request = {
        model: 'Device',
        id: 'static',
        method: 'findById',
        args: [id],
      };
      channel.publish(
        'loopback',
        'bare.request.Device.static.findById',
        Buffer.from(JSON.stringify(request)),
        {
          correlationId,
          replyTo: REPLY_TO,
        },
      );
    });
  return {findById, close: () => connection.close()};
}

function reader(devices) {
  const next = ids();
  return async () => {
    const id = next();
    assert.equal((await devices.findById(id)).id, id);
  };
}

async function run(bench, broker, database) {
  const backends = ['bare', 'loopwire'].map(kind =>
    fork(require.resolve('./backend'), [kind, broker, database], {
      execArgv: ['--no-deprecation'],
    }),
  );
  await Promise.all(
    backends.map(child =>
      once(child, 'message', {signal: AbortSignal.timeout(60_000)}),
    ),
  );
  const bare = await bareCaller(broker);
  const remote = devicesOn({
    connector: load('@loopwire/models').ModelsConnector,
    url: broker,
  });
  try {
    for (const caller of [remote, bare]) await warmUp(reader(caller));
    for (const {title, concurrency} of ROWS) {
      if (!bench.wants(title)) continue;
      await bench.compare({
        title,
        unit: 'calls/s',
        contenders: {
          loopwire: seconds => rate(reader(remote), seconds, {concurrency}),
          amqplib: seconds => rate(reader(bare), seconds, {concurrency}),
        },
        targets: [{subject: 'loopwire', of: 'amqplib', atLeast: 0.8}],
      });
    }
  } finally {
    await Promise.all([bare.close(), remote.dataSource.disconnect()]);
    for (const child of backends) child.disconnect();
  }
}

module.exports = {titles: ROWS.map(({title}) => title), run};
