// Runs two instances of the devices example under load while it kills and
// freezes an instance, Redis and the broker, then checks the docs' promises.
const {setTimeout: sleep} = require('node:timers/promises');
const {injectFaults} = require('./faults');
const {Load} = require('./load');
const {liveBytes, startSystem} = require('./system');
const {accepted, failures, losses, staleReads} = require('./verdict');
const {startWitnesses} = require('./witnesses');

const WARM_UP_MS = 5000;
const SETTLE_SECONDS = 60;
const MAX_GROWTH_MB = 15;

async function drill(system, witnesses) {
  const load = new Load(system.instances, witnesses.receiverUrl);
  // The instance that is never killed has the whole run to leak in.
  const survivor = system.instances[1];
  await load.start();
  await sleep(WARM_UP_MS);
  const before = await liveBytes(survivor);
  const faults = await injectFaults(system);
  await load.stop();

  const {calls} = load;
  let lost;
  for (let waited = 0; waited < SETTLE_SECONDS; waited++) {
    lost = losses(calls, faults, await witnesses.arrived());
    if (Object.values(lost).every(list => list.length === 0)) break;
    await sleep(1000);
  }
  const growth = ((await liveBytes(survivor)) - before) / 1e6;
  return {calls, faults, lost, growth};
}

/** Prints the counts, and gives whether every promise held. */
function report({calls, faults, lost, growth}) {
  const count = test => calls.filter(test).length;
  const done = ['read', 'write', 'reading', 'report'].map(
    kind => `${count(call => call.kind === kind && accepted(call))} ${kind}s`,
  );
  const seconds = (calls.at(-1).ended - calls[0].sent) / 1000;
  console.log(`\nAccepted in ${seconds.toFixed(0)} s: ${done.join(', ')}`);
  console.log(`Cache hits: ${count(call => call.hit)}`);
  console.log(`5xx answers in all: ${count(call => call.status >= 500)}\n`);

  const findings = {
    'stale reads beyond the window': staleReads(calls, faults),
    ...lost,
    '5xx and other failures not allowed for': failures(calls, faults),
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
  return (
    resumed &&
    growth <= MAX_GROWTH_MB &&
    Object.values(findings).every(list => list.length === 0)
  );
}

async function main() {
  const system = await startSystem();
  try {
    const witnesses = await startWitnesses(system);
    const result = await drill(system, witnesses).finally(witnesses.stop);
    if (report(result)) return;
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
