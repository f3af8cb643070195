const {spawnSync} = require('node:child_process');
const {readdirSync} = require('node:fs');
const {cpus} = require('node:os');
const {join} = require('node:path');
const {parseArgs} = require('node:util');

const {values, positionals} = parseArgs({
  allowPositionals: true,
  options: {
    only: {type: 'string', default: ''},
    rounds: {type: 'string', default: '5'},
    seconds: {type: 'string', default: '2'},
  },
});

const all = readdirSync(join(__dirname, 'suites'));
const unknown = positionals.find(name => !all.includes(name));
if (unknown) {
  console.error(`No suite "${unknown}". The suites are ${all.join(', ')}.`);
  process.exit(2);
}

console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0].model}`);
const failed = (positionals.length ? positionals : all).filter(name => {
  console.log(`\n# ${name}`);
  const script = join(__dirname, 'lib', 'suite.js');
  const args = ['--expose-gc', script, name, JSON.stringify(values)];
  return spawnSync(process.execPath, args, {stdio: 'inherit'}).status !== 0;
});
if (failed.length) {
  console.error(`\nMissed a target or failed: ${failed.join(', ')}`);
  process.exitCode = 1;
}
