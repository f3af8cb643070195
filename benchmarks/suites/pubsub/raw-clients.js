// Each gives `{publish, close}`, and calls `receive` with parsed payloads. They
// are set up as a careful user would: no Nagle delay, pipelining, batched reads.
// On MQTT and Redis they send the id and content type that Loopwire does.
const amqp = require('amqplib');
const {Redis} = require('ioredis');
const mqtt = require('mqtt');
const {randomBytes} = require('node:crypto');

const TOPIC = 'raw/7/readings';
const PREFETCH = 200;
const CONTENT_TYPE = 'application/json';

async function rawMqtt(url, receive, group) {
  const properties = group ? {receiveMaximum: PREFETCH} : {};
  const client = await mqtt.connectAsync(url, {protocolVersion: 5, properties});
  client.stream.setNoDelay(true);
  client.on('message', (topic, body) => receive(JSON.parse(body)));
  const share = group ? `$share/${group}/` : '';
  await client.subscribeAsync(`${share}raw/+/readings`, {qos: 1});
  const publisher = randomBytes(9).toString('hex');
  let count = 0;
  const nextId = () => `${Date.now()}-${publisher}-${++count}`;
  return {
    publish: it =>
      client.publishAsync(TOPIC, JSON.stringify(it), {
        qos: 1,
        properties: {
          userProperties: {'loopwire-id': nextId()},
          contentType: CONTENT_TYPE,
        },
      }),
    close: () => client.endAsync(),
  };
}

async function rawRedis(url, receive, group) {
  const key = `raw:${group}`;
  const writer = new Redis(url, {enableAutoPipelining: true});
  const reader = new Redis(url);
  let cursor = '0';
  let open = true;
  if (group) await writer.xgroup('CREATE', key, group, '$', 'MKSTREAM');
  const read = () =>
    group
      ? reader.xreadgroup(
          'GROUP',
          group,
          'a',
          'COUNT',
          PREFETCH,
          'BLOCK',
          0,
          'STREAMS',
          key,
          '>',
        )
      : reader.xread('COUNT', 500, 'BLOCK', 0, 'STREAMS', key, cursor);
  const reading = (async () => {
    for (;;) {
      const [[, entries]] = await read();
      for (const [, fields] of entries) receive(JSON.parse(fields[3]));
      cursor = entries.at(-1)[0];
      if (group) void writer.xack(key, group, ...entries.map(([id]) => id));
    }
  })().catch(error => {
    if (open) throw error;
  });
  return {
    // The entry's own id is the message's, as it is for Loopwire.
    publish: it =>
      writer.xadd(
        key,
        'MAXLEN',
        '~',
        100_000,
        '*',
        'topic',
        TOPIC,
        'body',
        JSON.stringify(it),
        'type',
        CONTENT_TYPE,
      ),
    async close() {
      open = false;
      reader.disconnect();
      await Promise.all([reading, writer.quit()]);
    },
  };
}

async function connectTwice(url) {
  const models = [
    await amqp.connect(url, {noDelay: true}),
    await amqp.connect(url, {noDelay: true}),
  ];
  return {models, close: () => Promise.all(models.map(it => it.close()))};
}

async function consume(model, queue, key, durable, handle) {
  const channel = await model.createChannel();
  await channel.assertExchange('loopback', 'topic');
  await channel.assertQueue(queue, {durable, exclusive: !durable});
  await channel.bindQueue(queue, 'loopback', key);
  await channel.prefetch(PREFETCH);
  const onMessage = message => {
    if (!message) return;
    handle(JSON.parse(message.content), message.properties, channel);
    if (durable) channel.ack(message);
  };
  await channel.consume(queue, onMessage, {noAck: !durable});
  return () => channel.deleteQueue(queue);
}

const bodyOf = payload => Buffer.from(JSON.stringify(payload));

async function rawAmqp(url, receive, group) {
  const {models, close} = await connectTwice(url);
  const remove = await consume(
    models[0],
    'raw',
    'raw.*.readings',
    !!group,
    receive,
  );
  const channel = await models[1].createConfirmChannel();
  return {
    publish: it =>
      new Promise((resolve, reject) =>
        channel.publish(
          'loopback',
          'raw.7.readings',
          bodyOf(it),
          {persistent: true},
          error => (error ? reject(error) : resolve()),
        ),
      ),
    close: () => remove().then(close),
  };
}

/** Gives `{request, close}`, against a responder that echoes. */
async function rawAmqpCalls(url) {
  const {models, close} = await connectTwice(url);
  const remove = await consume(
    models[0],
    'raw',
    'raw.echo',
    true,
    (it, {replyTo, correlationId}, back) =>
      back.sendToQueue(replyTo, bodyOf(it), {correlationId}),
  );
  const channel = await models[1].createChannel();
  const replyTo = 'amq.rabbitmq.reply-to';
  const waiting = new Map();
  let count = 0;
  const onReply = ({content, properties: {correlationId}}) => {
    waiting.get(correlationId)(JSON.parse(content));
    waiting.delete(correlationId);
  };
  await channel.consume(replyTo, onReply, {noAck: true});
  return {
    request: it =>
      new Promise(resolve => {
        const correlationId = String(++count);
        waiting.set(correlationId, resolve);
        channel.publish('loopback', 'raw.echo', bodyOf(it), {
          replyTo,
          correlationId,
        });
      }),
    close: () => remove().then(close),
  };
}

module.exports = {PREFETCH, rawAmqp, rawAmqpCalls, rawMqtt, rawRedis};
