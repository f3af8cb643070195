// One backend, in a process of its own: node backend.js <kind> <broker> <database>
const {once} = require('node:events');
const {devicesIn, load} = require('./devices');

const [kind, url, database] = process.argv.slice(2);

/** The least that answers from a shared, durable queue, with acknowledgements. */
async function bare(devices) {
  const connection = await load('amqplib').connect(url, {noDelay: true});
  const channel = await connection.createChannel();
  await channel.assertExchange('loopback', 'topic', {durable: true});
  await channel.assertQueue('bare', {durable: true});
  await channel.bindQueue('bare', 'loopback', 'bare.request.#');
  await channel.prefetch(200);
  await channel.consume('bare', async message => {
    const {replyTo, correlationId} = message.properties;
    const data = await devices.findById(JSON.parse(message.content).args[0]);
    const reply = Buffer.from(JSON.stringify({err: null, data}));
    channel.sendToQueue(replyTo, reply, {correlationId});
    channel.ack(message);
  });
}

async function loopwire(devices) {
  const {PubSubService} = load('@loopwire/pubsub');
  const {ModelsService} = load('@loopwire/models');
  const models = new ModelsService({pubsub: new PubSubService({url})});
  models.expose(devices, ['findById']);
  await models.start();
}

async function main() {
  await {bare, loopwire}[kind](devicesIn(database));
  process.send('ready');
  await once(process, 'disconnect');
  process.exit(0);
}

main().catch(error => {
  console.error(error);
  process.exit(1);
});
