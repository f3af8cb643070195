// Usage: run.js [postgresql|mongodb]
//
// Runs two instances of the devices example under load, beside a second program
// that writes to their database. It kills and freezes an instance, Redis and the
// broker, has Sentinel replace a master, cuts and silences the link to the database
// and restarts that, beside a noisy topic, a crashing message and a hanging
// receiver. Then it checks the docs' promises.
const {setTimeout: sleep} = require('node:timers/promises');
const DATABASES = require('./databases');
const {injectFaults} = require('./faults');
const {Load} = require('./load');
const {startNeighbours} = require('./neighbours');
const {liveBytes, startSystem} = require('./system');
const {
  accepted,
  failures,
  losses,
  repeats,
  staleReads,
  surplus,
  webhookWait,
} = require('./verdict');
const {startWitnesses} = require('./witnesses');

const WARM_UP_MS = 5000;
const SETTLE_SECONDS = 60;
const MAX_GROWTH_MB = 15;
const MAX_WAIT_MS = 1000;

async function drill(system, witnesses, neighbours) {
  const load = new Load(system, witnesses.receiverUrl);
  // The instance that is never killed has the whole run to leak in.
  const survivor = system.instances[1];
  await load.start();
  await sleep(WARM_UP_MS);
  const before = await liveBytes(survivor);
  const faults = await injectFaults({system, load, witnesses});
  await load.stop();
  await neighbours.calm();

  const {calls} = load;
  let arrived, lost;
  for (let waited = 0; waited < SETTLE_SECONDS; waited++) {
    arrived = await witnesses.arrived();
    lost = {
      ...losses(calls, arrived),
      ...neighbours.losses(),
    };
    if (Object.values(lost).every(list => list.length === 0)) break;
    await sleep(1000);
  }
  const growth = ((await liveBytes(survivor)) - before) / 1e6;
  const wait = webhookWait(calls, faults, witnesses.firstAttempts);
  return {calls, faults, arrived, lost, growth, wait};
}

/** Prints the counts, and gives whether every promise held. */
function report({calls, faults, arrived, lost, growth, wait}, database) {
  const count = test => calls.filter(test).length;
  const done = [
    'read',
    'write',
    'foreign write',
    'reading',
    'report',
    'registration',
  ].map(
    kind => `${count(call => call.kind === kind && accepted(call))} ${kind}s`,
  );
  const seconds = (calls.at(-1).ended - calls[0].sent) / 1000;
  console.log(`\nAccepted in ${seconds.toFixed(0)} s: ${done.join(', ')}`);
  console.log(`Rolled back with a 409: ${count(call => call.status === 409)}`);
  console.log(`Events that came again: ${repeats(arrived)}`);
  console.log(`Cache hits: ${count(call => call.hit)}`);
  console.log(`5xx answers in all: ${count(call => call.status >= 500)}\n`);

  const findings = {
    'stale reads beyond the window': staleReads(calls, faults),
    ...lost,
    ...Object.fromEntries(
      faults.filter(it => it.finding).map(it => [it.finding, it.found]),
    ),
    ...surplus(calls, arrived),
    '5xx and other failures not allowed for': failures(calls, faults, database),
  };
  for (const [name, list] of Object.entries(findings)) {
    console.log(`${name}: ${list.length}`);
    for (const call of list.slice(0, 5))
      console.log(`  ${JSON.stringify(call)}`);
  }
  // A cache that stays off after a fault would never be stale.
  const resumed = [0, 1].every(instance =>
    calls.some(
      call =>
        call.hit && call.instance === instance && call.sent > faults.at(-1).to,
    ),
  );
  console.log(`caching resumed on both instances: ${resumed}`);
  console.log(
    `memory growth: ${growth.toFixed(1)} MB (at most ${MAX_GROWTH_MB})`,
  );
  console.log(
    `median wait of a webhook beside the hanging receiver: ${wait.toFixed(0)} ms (at most ${MAX_WAIT_MS})`,
  );
  return (
    resumed &&
    wait <= MAX_WAIT_MS &&
    growth <= MAX_GROWTH_MB &&
    Object.values(findings).every(list => list.length === 0)
  );
}

async function main() {
  const [name = 'postgresql'] = process.argv.slice(2);
  const kind = DATABASES[name];
  if (!kind)
    throw new Error(
      `The database must be one of ${Object.keys(DATABASES)}, not ${name}`,
    );
  const system = await startSystem(kind);
  try {
    const witnesses = await startWitnesses(system);
    const neighbours = await startNeighbours(system);
    const result = await drill(system, witnesses, neighbours).finally(() =>
      Promise.all([witnesses.stop(), neighbours.stop()]),
    );
    if (report(result, kind)) return;
    process.exitCode = 1;
    console.error('\nThe drill failed.', result.faults);
    for (const {output} of system.instances) console.error(output.slice(-3000));
  } finally {
    await system.stop();
  }
}

main().catch(error => {
  console.error(error);
  process.exit(1);
});
