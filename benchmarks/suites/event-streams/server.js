// Usage: server.js loopwire|by-hand BROKER_URL
const {createRequire} = require('node:module');
const {
  eventStream,
  PubSubBindings,
  PubSubComponent,
} = require('@loopwire/pubsub');

// The same copies that the package uses.
const beside = createRequire(require.resolve('@loopwire/pubsub'));
const {inject} = beside('@loopback/core');
const {get, RestApplication, RestBindings} = beside('@loopback/rest');

const [kind, url] = process.argv.slice(2);
const topic = `readings/${kind}`;

function decorate(type, method, ...decorators) {
  const descriptor = Object.getOwnPropertyDescriptor(type.prototype, method);
  for (const decorator of decorators)
    decorator(type.prototype, method, descriptor);
}

function withLoopwire(app) {
  class Streams {
    events() {}
  }
  decorate(Streams, 'events', get('/events'), eventStream(topic));
  app.component(PubSubComponent);
  app.configure(PubSubBindings.COMPONENT).to({url});
  app.controller(Streams);
}

// The least that can do the job: no ids, heartbeats, bounds or escaping.
async function byHand(app) {
  const responses = new Set();
  const client = await beside('mqtt').connectAsync(url, {protocolVersion: 5});
  await client.subscribeAsync(topic, {qos: 1});
  client.on('message', (_, body) => {
    const frame = `data: ${body}\n\n`;
    for (const response of responses) response.write(frame);
  });
  class Streams {
    events(response) {
      response.writeHead(200, {'Content-Type': 'text/event-stream'});
      response.write(':\n\n');
      responses.add(response.on('close', () => responses.delete(response)));
      return response;
    }
  }
  inject(RestBindings.Http.RESPONSE)(Streams.prototype, 'events', 0);
  decorate(Streams, 'events', get('/events'));
  app.controller(Streams);
}

async function main() {
  const {HOST: host, PORT: port} = process.env;
  const app = new RestApplication({rest: {host, port: Number(port)}});
  await (kind === 'loopwire' ? withLoopwire : byHand)(app);
  await app.start();
}

main().catch(error => {
  console.error(error);
  process.exit(1);
});
