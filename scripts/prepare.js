// npm cannot install one workspace from a git URL, so the root package bundles
// them all. This builds them, and writes `loopwire/cache` for `@loopwire/cache`.
const {existsSync, mkdirSync, writeFileSync} = require('node:fs');
const {dirname, join} = require('node:path');
const {ROOT, run} = require('./lib');
const {packages} = require('./packages');

// npm bundles a workspace's own copy of a dependency where nothing finds it.
for (const {folder, manifest} of packages) {
  const nested = Object.keys(manifest.dependencies).find(name =>
    existsSync(join(folder, 'node_modules', name)),
  );
  if (!nested) continue;
  throw new Error(
    `${manifest.name} has its own ${nested}. Add that version to the root's devDependencies, so that it is hoisted.`,
  );
}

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
