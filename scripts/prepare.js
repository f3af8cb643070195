// npm cannot install one workspace from a git URL, so the root package bundles
// them all. This builds them, and writes `loopwire/cache` for `@loopwire/cache`.
const {mkdirSync, writeFileSync} = require('node:fs');
const {dirname, join} = require('node:path');
const {ROOT, run} = require('./lib');
const {packages} = require('./packages');

const folders = packages.map(({folder}) => folder);
run(process.execPath, [
  require.resolve('typescript/bin/tsc'),
  '-b',
  ...folders,
]);

for (const {specifier} of packages.flatMap(({entries}) => entries)) {
  const file = join(ROOT, 'dist', specifier.replace('@loopwire/', ''));
  mkdirSync(dirname(file), {recursive: true});
  // Node follows this very form to find the names for ES modules.
  writeFileSync(`${file}.js`, `module.exports = require('${specifier}');\n`);
  writeFileSync(`${file}.d.ts`, `export * from '${specifier}';\n`);
}
