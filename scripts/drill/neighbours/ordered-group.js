const {fork} = require('node:child_process');
const {once} = require('node:events');
const {mkdtempSync, readFileSync, rmSync, writeFileSync} = require('node:fs');
const {tmpdir} = require('node:os');
const {join} = require('node:path');
const {setTimeout: sleep} = require('node:timers/promises');
const {PubSubService} = require('@loopwire/pubsub');

const FILTER = 'drill/issues/{id}';
const OPTIONS = {group: 'issues', orderBy: '{id}', concurrency: 8};
const KEYS = 4;
// Steps come in bursts, so that an unordered group would mix them.
const BURST = 5;
const PAUSE_MS = 600;
const CHANGE_EVERY_MS = 8000;

/** Publishes numbered steps to an ordered group on each broker, whose members come and go. */
async function startOrderedGroup({redis, broker}) {
  const urls = {redis: redis.url, rabbitmq: broker.url};
  const folder = mkdtempSync(join(tmpdir(), 'loopwire-drill-'));
  const file = join(folder, 'handled');
  writeFileSync(file, '');
  const calmed = new AbortController();
  const pause = millis => sleep(millis, true, calmed).catch(() => false);

  /** How many steps the broker has accepted, for each broker and key. */
  const accepted = new Map();
  const publishers = [];
  const work = [];
  for (const [name, url] of Object.entries(urls)) {
    const pubsub = new PubSubService({url}).on('failure', () => {});
    publishers.push(pubsub);
    await pubsub.unsubscribe(await pubsub.subscribe(FILTER, () => {}, OPTIONS));
    const publishSteps = async id => {
      for (let step = 0; await pause(step % BURST ? 0 : PAUSE_MS);) {
        // A step that may not have arrived is sent again, ahead of the next.
        await pubsub.publish(`drill/issues/${id}`, step).then(
          () => accepted.set(`${name}/${id}`, ++step),
          () => pause(PAUSE_MS),
        );
      }
    };
    for (let id = 0; id < KEYS; id++) work.push(publishSteps(id));
  }

  const settings = JSON.stringify({
    urls,
    filter: FILTER,
    options: OPTIONS,
    file,
  });
  const members = [];
  const exits = [];
  const add = () => {
    members.push(fork(require.resolve('./ordered-member'), [settings]));
    exits.push(once(members.at(-1), 'exit'));
  };
  const ended = {SIGKILL: 0, SIGTERM: 0};
  const changeMembers = async () => {
    while (await pause(CHANGE_EVERY_MS)) {
      const signal = ended.SIGKILL > ended.SIGTERM ? 'SIGTERM' : 'SIGKILL';
      ended[signal]++;
      members.shift().kill(signal);
      add();
    }
  };
  add();
  add();
  work.push(changeMembers());

  return {
    async calm() {
      calmed.abort();
      await Promise.all(work);
      const steps = [...accepted.values()].reduce((sum, count) => sum + count);
      console.log(
        `Ordered groups got ${steps} steps; ${ended.SIGKILL} members were killed and ${ended.SIGTERM} stopped`,
      );
    },
    losses: () => check(readFileSync(file, 'utf8'), accepted),
    async stop() {
      calmed.abort();
      for (const member of members) member.kill('SIGKILL');
      await Promise.all([...exits, ...publishers.map(each => each.close())]);
      rmSync(folder, {recursive: true});
    },
  };
}

/**
 * A crash can lose acknowledgements, so a key may go back and repeat some steps.
 * It must never skip one, and has to end with its last.
 */
function check(log, accepted) {
  const latest = new Map();
  const overtaking = [];
  for (const line of log.split('\n').filter(Boolean)) {
    const [key, step] = line.split(' ');
    const before = latest.get(key) ?? -1;
    if (Number(step) > before + 1) overtaking.push(`${line} after ${before}`);
    latest.set(key, Number(step));
  }
  return {
    'steps of an ordered group out of order': overtaking,
    'keys of an ordered group that lack their last step': [...accepted]
      .filter(([key, count]) => !(latest.get(key) >= count - 1))
      .map(([key, count]) => `${key}: ${latest.get(key)} of ${count - 1}`),
  };
}

module.exports = {startOrderedGroup};
