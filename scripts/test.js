// node scripts/test.js [--unit] [workspace...] [mocha's options]
//
// Runs the compiled form of each test source. A glob over `dist` would also run
// what a renamed file has left there.
const {spawn} = require('node:child_process');
const {once} = require('node:events');
const {readdirSync, existsSync} = require('node:fs');
const {basename, join} = require('node:path');
const {ROOT, run} = require('./lib');

// These packages take about half of the time.
const FIRST_LANE = /^packages.(?:cache|callback|core)\b/;
const SUMMARY = /^(\d+) passed, (\d+) failed(?:, (\d+) skipped)?$/m;

const WORKSPACES = ['packages', 'examples']
  .flatMap(group =>
    readdirSync(join(ROOT, group)).map(name => join(group, name)),
  )
  .concat('tests');

function workspaceNamed(name) {
  const wanted = basename(name).toLowerCase();
  const workspace = WORKSPACES.find(each => basename(each) === wanted);
  if (workspace) return workspace;
  const names = WORKSPACES.map(each => basename(each)).join(', ');
  console.error(`No package "${name}". The packages are ${names}.`);
  process.exit(2);
}

function testsOf(workspace, pattern) {
  const source = join(ROOT, workspace, 'src', '__tests__');
  if (!existsSync(source)) return [];
  return readdirSync(source, {recursive: true})
    .filter(file => pattern.test(file))
    .sort()
    .map(file =>
      join(workspace, 'dist', '__tests__', file.replace(/ts$/, 'js')),
    );
}

const args = process.argv.slice(2).filter(arg => arg !== '--unit');
const pattern = process.argv.includes('--unit')
  ? /\.unit\.ts$/
  : /\.(unit|integration|acceptance)\.ts$/;
const firstOption = args.findIndex(arg => arg.startsWith('-'));
const names = args.splice(0, firstOption < 0 ? args.length : firstOption);
const workspaces = names.length ? names.map(workspaceNamed) : WORKSPACES;
const files = workspaces.flatMap(workspace => testsOf(workspace, pattern));
if (files.length === 0) {
  console.error(`No such tests in ${workspaces.join(', ')}.`);
  process.exit(2);
}

function mochaArgs(some) {
  return [
    require.resolve('mocha/bin/mocha.js'),
    ...['--reporter', join(__dirname, 'reporter.js')],
    ...['--fail-zero', '--forbid-only'],
    ...some,
    ...args,
  ];
}

/** Gives the exit code and report of one lane. The first shows its report as it goes. */
async function runLane(some, lane) {
  const env = {...process.env, TEST_LANE: `${lane}`};
  const mocha = spawn(process.execPath, mochaArgs(some), {cwd: ROOT, env});
  let report = '';
  for (const stream of [mocha.stdout, mocha.stderr]) {
    stream.setEncoding('utf8').on('data', text => {
      report += text;
      if (lane === 0) process.stdout.write(text);
    });
  }
  const [code] = await once(mocha, 'close');
  return {code: code ?? 1, report};
}

// Tests wait for their servers half of the time, so two processes are much quicker
// than one. Mocha's own `--parallel` would hide a leaked handle.
async function runInTwoLanes() {
  const isInFirst = file => FIRST_LANE.test(file);
  const lanes = await Promise.all(
    [files.filter(isInFirst), files.filter(file => !isInFirst(file))].map(
      runLane,
    ),
  );
  process.stdout.write(lanes[1].report);
  const [passed, failed, skipped] = [1, 2, 3].map(at =>
    lanes.reduce(
      (sum, {report}) => sum + Number(SUMMARY.exec(report)?.[at] ?? 0),
      0,
    ),
  );
  console.log(
    `\nIn all:\n${passed} passed, ${failed} failed${skipped ? `, ${skipped} skipped` : ''}`,
  );
  process.exitCode = lanes[0].code || lanes[1].code;
}

if (process.argv.length === 2) void runInTwoLanes();
else run(process.execPath, mochaArgs(files));
