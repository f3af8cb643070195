const {setTimeout: sleep} = require('node:timers/promises');

const CALM_MS = 5000;
const FAULT_MS = 3000;

/** Kills and freezes each target in turn. Gives when each fault lasted. */
async function injectFaults({instances, redis, broker}) {
  const faults = [];
  const targets = {instance: instances[0], redis, broker};
  for (const [target, server] of Object.entries(targets)) {
    for (const kind of ['kill', 'freeze']) {
      await sleep(CALM_MS);
      console.log(`${kind} the ${target}`);
      const from = performance.now();
      if (kind === 'kill') await server.kill();
      else server.freeze();
      await sleep(FAULT_MS);
      if (kind === 'kill') await server.start();
      else server.thaw();
      faults.push({target, kind, from, to: performance.now()});
    }
  }
  await sleep(CALM_MS);
  return faults;
}

module.exports = {injectFaults};
