const {readdirSync} = require('node:fs');
const {join} = require('node:path');
const {ROOT} = require('./lib');

// Shared among our own packages only.
const INTERNAL = [
  '@loopwire/cache/internal',
  '@loopwire/core/async',
  '@loopwire/core/internal',
  '@loopwire/core/http',
  '@loopwire/core/data',
  '@loopwire/core/loopback',
  '@loopwire/core/tracing',
];

/** Each published package, with the entry points that users may import. */
const packages = readdirSync(join(ROOT, 'packages')).map(name => {
  const folder = join(ROOT, 'packages', name);
  const manifest = require(join(folder, 'package.json'));
  const entries = Object.entries(manifest.exports)
    .filter(([, target]) => target.types)
    .map(([path, target]) => ({
      specifier: manifest.name + path.slice(1),
      types: join(folder, target.types),
      hasModule: 'import' in target,
    }))
    .filter(({specifier}) => !INTERNAL.includes(specifier));
  return {name, folder, manifest, entries};
});

module.exports = {packages};
