// Runs http-cache-tests against the command, with its default flags.
const {mkdtempSync, rmSync} = require('node:fs');
const {tmpdir} = require('node:os');
const {join} = require('node:path');
const expectedFailures = require('./expected-failures.json');
const {SUITE, install, runTests, score} = require('./suite');

const COMMAND = require.resolve('../bin/loopwire-proxy');
const TARGETS = {required: 140, optimal: 72};

function changesIn(tests) {
  const expected = new Set(expectedFailures.flatMap(group => group.tests));
  const changes = [];
  for (const {id, failure} of tests) {
    const listed = expected.delete(id);
    if (failure && !listed) changes.push(`${id} fails: ${failure}`);
    if (!failure && listed) changes.push(`${id} passes, but is listed to fail`);
  }
  for (const id of expected) changes.push(`${id} is listed, but is no test`);
  return changes;
}

async function main(folder) {
  const suite = await install(folder);
  const argsFor = origin => [COMMAND, '--origin', origin, '--port', '0'];
  const tests = await score(suite, await runTests(suite, argsFor));
  const problems = changesIn(tests);
  for (const [kind, target] of Object.entries(TARGETS)) {
    const all = tests.filter(test => test.kind === kind);
    const passed = all.filter(test => !test.failure).length;
    console.log(`${SUITE}: ${passed} of ${all.length} ${kind}`);
    if (passed < target) problems.push(`fewer than ${target} ${kind} pass`);
  }
  if (problems.length > 0) throw new Error(problems.join('\n'));
  console.log('The failures are those in expected-failures.json.');
}

const folder = mkdtempSync(join(tmpdir(), 'loopwire-conformance-'));
process.once('exit', () => rmSync(folder, {recursive: true, force: true}));
process.once('SIGINT', () => process.exit(130));
process.once('SIGTERM', () => process.exit(143));
main(folder).catch(error => {
  console.error(error.message);
  process.exitCode = 1;
});
