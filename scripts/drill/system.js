const {randomBytes} = require('node:crypto');
const {
  answers,
  freePort,
  LOOPBACK,
  startLink,
  startRabbitMQ,
  startRedis,
  startSentinelSet,
  TestServer,
  waitFor,
} = require('@loopwire/test-support');

async function startInstance(env) {
  const port = await freePort();
  return new TestServer({
    url: `http://${LOOPBACK}:${port}`,
    port,
    command: process.execPath,
    args: [
      ...['--expose-gc', '--require', require.resolve('./heap-probe')],
      require.resolve('@loopwire/example-devices'),
    ],
    options: {env: {...env, PORT: `${port}`, HOST: LOOPBACK}},
    ready: () => answers(port),
  }).start();
}

/** Two instances of the devices example, on servers of their own. */
async function startSystem(kind) {
  const [database, redis, broker, sentinel] = await Promise.all([
    kind.start(),
    // What the docs ask for where Redis holds the webhook queue.
    startRedis(['--appendonly', 'yes', '--appendfsync', 'always']),
    startRabbitMQ(),
    startSentinelSet(),
  ]);
  // The instances reach the database through this, and the second program does not.
  const link = await startLink(database);
  const secret = `whsec_${randomBytes(32).toString('base64')}`;
  const env = {
    DATABASE_URL: link.url,
    REDIS_URL: redis.url,
    BROKER_URL: broker.url,
    WEBHOOK_SECRET: secret,
  };
  // In turn: the first makes the tables.
  const instances = [await startInstance(env), await startInstance(env)];
  /** Starts one more, and gives its index. */
  const addInstance = async () => instances.push(await startInstance(env)) - 1;
  const stop = () =>
    Promise.all(
      [...instances, link, database, redis, broker, sentinel].map(each =>
        each.stop(),
      ),
    );
  return {
    kind,
    database,
    link,
    redis,
    broker,
    sentinel,
    instances,
    secret,
    addInstance,
    stop,
  };
}

async function liveBytes(instance) {
  const mark = `asked at ${performance.now()}`;
  instance.output += `${mark}\n`;
  instance.signal('SIGUSR2');
  const answer = () =>
    /live bytes: (\d+)\n/.exec(instance.output.split(mark)[1]);
  return Number((await waitFor(answer))[1]);
}

module.exports = {liveBytes, startSystem};
