const {setTimeout: sleep} = require('node:timers/promises');
const {failOver} = require('./failover');
const {silenceLink} = require('./silent-link');

const CALM_MS = 5000;
const FAULTS = [
  {target: 'instance', kind: 'kill'},
  // Longer than the outbox's lease, so that the other instance takes over.
  {target: 'instance', kind: 'freeze', millis: 6000},
  {target: 'instance', kind: 'kill', millis: 0},
  {target: 'redis', kind: 'kill'},
  {target: 'redis', kind: 'freeze'},
  {
    target: 'Sentinel master',
    kind: 'replace',
    inject: failOver,
    finding: 'lost in the Sentinel failover',
    // It has servers of its own, so it need not wait for the instances to recover.
    calm: 0,
  },
  {target: 'broker', kind: 'kill'},
  {target: 'broker', kind: 'freeze'},
  // Longer than `track.maxLag`, so that the instances must stop serving entries.
  {target: 'link', kind: 'cut', millis: 7000},
  {
    target: 'link',
    kind: 'silence',
    inject: silenceLink,
    finding: 'held up by the silent link',
  },
  {target: 'database', kind: 'kill'},
];

/** Injects each fault in turn. Gives when each lasted, and what its own check found. */
async function injectFaults(drill) {
  const faults = [];
  for (const fault of FAULTS) {
    const {target, kind, inject = interrupt, finding, calm = CALM_MS} = fault;
    await sleep(calm);
    console.log(`${kind} the ${target}`);
    const from = performance.now();
    const found = await inject(drill, fault);
    faults.push({target, kind, from, to: performance.now(), finding, found});
  }
  await sleep(CALM_MS);
  return faults;
}

/** Kills, freezes or cuts the target for a while. */
async function interrupt({system}, {target, kind, millis = 3000}) {
  const signal = target === 'database' ? system.kind.crashSignal : undefined;
  const server = target === 'instance' ? system.instances[0] : system[target];
  if (kind === 'kill') await server.kill(signal);
  else if (kind === 'cut') Object.assign(server, {refusing: true}).cut();
  else server.freeze();
  await sleep(millis);
  if (kind === 'kill') await server.start();
  else if (kind === 'cut') server.refusing = false;
  else server.thaw();
}

module.exports = {injectFaults};
