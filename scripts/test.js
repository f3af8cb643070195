// node scripts/test.js [--unit] [workspace...] [mocha's options]
//
// Runs the compiled form of each test source. A glob over `dist` would also run
// what a renamed file has left there.
const {readdirSync, existsSync} = require('node:fs');
const {basename, join} = require('node:path');
const {ROOT, run} = require('./lib');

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

run(process.execPath, [
  require.resolve('mocha/bin/mocha.js'),
  ...['--reporter', join(__dirname, 'reporter.js')],
  ...['--fail-zero', '--forbid-only'],
  ...files,
  ...args,
]);
