const {PubSubService} = require('@loopwire/pubsub');
const {PubSub} = require('graphql-subscriptions');
const {EventEmitter, on} = require('node:events');

const TOPIC = 'devices/7/readings';
const BATCH = 1000;

/** Calls `batch`, which handles BATCH messages, until the time is up. */
async function perSecond(batch, seconds) {
  const start = performance.now();
  let count = 0;
  do {
    await batch();
    count += BATCH;
  } while (performance.now() - start < seconds * 1000);
  return (count * 1000) / (performance.now() - start);
}

/** Awaits each publish, while a `for await` loop reads. */
async function intoIterator(publish, iterator, seconds) {
  let sent = 0;
  let read = 0;
  let caughtUp;
  const reading = (async () => {
    for await (const item of iterator) {
      const {seq} = Array.isArray(item) ? item[0] : item;
      if (seq !== read++) throw new Error(`Message ${seq} is out of turn`);
      if (read === sent) caughtUp?.();
    }
  })();
  await new Promise(setImmediate);
  const figure = await perSecond(async () => {
    for (let i = 0; i < BATCH; i++) await publish({seq: sent++, celsius: 21.5});
    if (read === sent) return;
    await new Promise(resolve => (caughtUp = resolve));
    caughtUp = undefined;
  }, seconds);
  await iterator.return();
  await reading;
  return figure;
}

async function iterators(bench) {
  const title = 'Publish into an in-process iterator';
  if (!bench.wants(title)) return;
  const ours = new PubSubService();
  const theirs = new PubSub();
  const emitter = new EventEmitter();
  await bench.compare({
    title,
    unit: 'messages/s',
    contenders: {
      Loopwire: seconds =>
        intoIterator(
          it => ours.publish(TOPIC, it),
          ours.asyncIterator(TOPIC),
          seconds,
        ),
      'graphql-subscriptions': seconds =>
        intoIterator(
          it => theirs.publish(TOPIC, it),
          theirs.asyncIterableIterator(TOPIC),
          seconds,
        ),
      'events.on': seconds =>
        intoIterator(
          it => emitter.emit(TOPIC, it),
          on(emitter, TOPIC),
          seconds,
        ),
    },
    targets: [{subject: 'Loopwire', of: 'graphql-subscriptions', atLeast: 1}],
  });
  await ours.close();
}

/** Gives a contender that measures nanoseconds a message. */
async function among(service, count) {
  const shapes = [
    n => `devices/d${n}/readings`,
    n => `devices/d${n}/+`,
    n => `sites/s${n}/#`,
    n => `devices/+/alarm${n}`,
  ];
  let heard = 0;
  for (let n = 0; n < count; n++) {
    await service.subscribe(shapes[n % shapes.length](n), () => (heard = NaN));
  }
  await service.subscribe('devices/+/readings', () => void heard++);
  const batch = async () => {
    heard = 0;
    for (let i = 0; i < BATCH; i++) await service.publish(TOPIC, i);
    if (heard !== BATCH) throw new Error(`${heard} of ${BATCH} were heard`);
  };
  return async seconds => 1e9 / (await perSecond(batch, seconds));
}

async function dispatch(bench) {
  const title = 'Dispatch among unrelated filters';
  if (!bench.wants(title)) return;
  const [few, many] = [new PubSubService(), new PubSubService()];
  await bench.compare({
    title,
    unit: 'ns a message',
    contenders: {
      '10,000 filters': await among(many, 10_000),
      '10 filters': await among(few, 10),
    },
    targets: [{subject: '10,000 filters', of: '10 filters', atMost: 2}],
  });
  await Promise.all([few.close(), many.close()]);
}

module.exports = async bench => {
  await iterators(bench);
  await dispatch(bench);
};
