const {setTimeout: sleep} = require('node:timers/promises');
const {waitFor} = require('@loopwire/test-support');
const {accepted} = require('./verdict');

// Longer than `track.maxLag`, so that the instances must stop serving entries.
const SHORTEST_MS = 7000;
// Shorter than the load's time-out.
const LONGEST_MS = 40_000;
const TWO_LEASES_MS = 10_000;
// A relay's removal of the rows that it has sent, in SQL and in BSON.
const REMOVAL = /delete.{0,40}loopwire_outbox/is;

/**
 * Silences connections to the database, as a firewall that forgets them does, and
 * drops them in the end, as TCP's keep-alive would. Gives what went wrong.
 */
async function silenceLink(drill) {
  const problems = [await silenceRelay(drill), await silenceAll(drill)];
  return problems.filter(Boolean);
}

/** The relay's other connections work, so it could keep a lease that it cannot use. */
async function silenceRelay(drill) {
  const {link} = drill.system;
  link.inspect = chunk => {
    if (!REMOVAL.test(chunk.toString('latin1'))) return true;
    link.inspect = undefined;
    return 'silence';
  };
  await waitFor(() => !link.inspect);
  return probe(drill, 1, "the relay's connection");
}

/** The instances' pools are stuck too, so a third instance starts and takes the write. */
async function silenceAll(drill) {
  const {system} = drill;
  system.link.silence();
  const probing = system
    .addInstance()
    .then(instance => probe(drill, instance, 'every connection'));
  const late = sleep(LONGEST_MS, 'The third instance got no write through', {
    ref: false,
  });
  const [problem] = await Promise.all([
    Promise.race([probing, late]),
    sleep(SHORTEST_MS),
  ]);
  system.link.cut();
  await probing;
  await system.instances[2].kill('SIGTERM');
  return problem;
}

/** Has an instance take a write, whose message and webhook must then be relayed. */
async function probe({load, witnesses}, instance, silent) {
  const {value} = await waitFor(async () => {
    const call = await load.register(instance);
    return accepted(call) && call;
  }, LONGEST_MS);
  const {messages, firstAttempts} = witnesses;
  const isRelayed = () => messages.has(value) && firstAttempts.has(value);
  await waitFor(isRelayed, TWO_LEASES_MS).catch(() => {});
  return isRelayed()
    ? undefined
    : `Not relayed in two leases, with ${silent} silent`;
}

module.exports = {silenceLink};
