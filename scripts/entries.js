// npm cannot install one workspace from a git URL, so the root package bundles
// them all. This writes its entry points: `loopwire/cache` for `@loopwire/cache`.
const {mkdirSync, writeFileSync} = require('node:fs');
const {dirname, join} = require('node:path');
const {ROOT} = require('./lib');
const {packages} = require('./packages');

for (const {specifier} of packages.flatMap(({entries}) => entries)) {
  const file = join(ROOT, 'dist', specifier.replace('@loopwire/', ''));
  mkdirSync(dirname(file), {recursive: true});
  // Node follows this very form to find the names for ES modules.
  writeFileSync(`${file}.js`, `module.exports = require('${specifier}');\n`);
  writeFileSync(`${file}.d.ts`, `export * from '${specifier}';\n`);
}
