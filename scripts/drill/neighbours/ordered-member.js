// A member of an ordered group on each broker. All members append what they have
// handled to one file, which so has the true order, even across a kill.
const {appendFileSync} = require('node:fs');
const {setTimeout: sleep} = require('node:timers/promises');
const {PubSubService} = require('@loopwire/pubsub');

const {urls, filter, options, file} = JSON.parse(process.argv[2]);
const FAILING_SHARE = 0.02;

const services = Object.entries(urls).map(([broker, url]) => {
  const pubsub = new PubSubService({url, claimAfter: '2s'}).on(
    'failure',
    () => {},
  );
  const failed = new Set();
  const handle = async (step, {id, params}) => {
    await sleep(Math.random() * 40);
    if (Math.random() < FAILING_SHARE && !failed.has(id)) {
      failed.add(id);
      throw new Error('It works at the next attempt');
    }
    appendFileSync(file, `${broker}/${params.id} ${step}\n`);
  };
  // The broker may be down just now, and a stop then calls the subscription off.
  pubsub.subscribe(filter, handle, {...options, defer: true}).catch(() => {});
  return pubsub;
});

process.on('disconnect', () => process.exit());
process.on('SIGTERM', () => {
  void Promise.all(services.map(each => each.close())).then(() =>
    process.exit(),
  );
});
