const {setTimeout: sleep} = require('node:timers/promises');
const {waitFor} = require('@loopwire/test-support');
const {accepted} = require('./verdict');

// Longer than `track.maxLag`, so that the instances must stop serving entries.
const SHORTEST_MS = 7000;
// Shorter than the load's time-out.
const LONGEST_MS = 40_000;
const TWO_LEASES_MS = 10_000;

/**
 * Silences the open connections to the database, as a firewall that forgets them
 * does, and drops them in the end, as TCP's keep-alive would. The instances' own
 * pools are stuck meanwhile, so a third instance starts, and takes a write whose
 * message and webhook must get past the silent relays. Gives what went wrong.
 */
async function silenceLink({system, load, witnesses}) {
  const probe = async () => {
    const instance = await system.addInstance();
    const {value} = await waitFor(async () => {
      const call = await load.register(instance);
      return accepted(call) && call;
    }, LONGEST_MS);
    const {messages, firstAttempts} = witnesses;
    await waitFor(
      () => messages.has(value) && firstAttempts.has(value),
      TWO_LEASES_MS,
    );
  };
  system.link.silence();
  const probing = probe().catch(error => error.message);
  const [problem] = await Promise.all([
    Promise.race([
      probing,
      sleep(LONGEST_MS, 'The third instance got no write through', {
        ref: false,
      }),
    ]),
    sleep(SHORTEST_MS),
  ]);
  system.link.cut();
  await probing;
  await system.instances[2]?.kill('SIGTERM');
  return problem ? [problem] : [];
}

module.exports = {silenceLink};
