const {setTimeout: sleep} = require('node:timers/promises');

const CALM_MS = 5000;
const FAULTS = [
  {target: 'instance', kind: 'kill'},
  // Longer than the outbox's lease, so that the other instance takes over.
  {target: 'instance', kind: 'freeze', millis: 6000},
  {target: 'instance', kind: 'kill', millis: 0},
  {target: 'redis', kind: 'kill'},
  {target: 'redis', kind: 'freeze'},
  {target: 'broker', kind: 'kill'},
  {target: 'broker', kind: 'freeze'},
  // Longer than `track.maxLag`, so that the instances must stop serving entries.
  {target: 'link', kind: 'cut', millis: 7000},
  {target: 'database', kind: 'kill'},
];

/** Kills, freezes or cuts each target in turn. Gives when each fault lasted. */
async function injectFaults(system) {
  const {instances, redis, broker, database, link} = system;
  const faults = [];
  const servers = {
    instance: instances[0],
    redis,
    broker,
    database,
    link,
  };
  for (const {target, kind, millis = 3000} of FAULTS) {
    const signal = target === 'database' ? system.kind.crashSignal : undefined;
    const server = servers[target];
    await sleep(CALM_MS);
    console.log(`${kind} the ${target}`);
    const from = performance.now();
    if (kind === 'kill') await server.kill(signal);
    else if (kind === 'cut') Object.assign(server, {refusing: true}).cut();
    else server.freeze();
    await sleep(millis);
    if (kind === 'kill') await server.start();
    else if (kind === 'cut') server.refusing = false;
    else server.thaw();
    faults.push({target, kind, from, to: performance.now()});
  }
  await sleep(CALM_MS);
  return faults;
}

module.exports = {injectFaults};
