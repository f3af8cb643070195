// Runs one suite, so that no suite inherits another's heap or compiled code.
const {Bench} = require('./bench');

async function main(name, settings) {
  const bench = new Bench(JSON.parse(settings));
  await require(`../suites/${name}`)(bench);
  if (bench.missed > 0) process.exitCode = 1;
}

main(...process.argv.slice(2)).catch(error => {
  console.error(error);
  process.exit(1);
});
