// Fails where a package's source reaches past an owner in core, or where two
// files use one private member. `--list` prints each private member's file.
const {relative, sep} = require('node:path');
const ts = require('typescript');
const {ROOT} = require('../lib');
const {classify} = require('./rules');

const DRIVER = /^packages\/[^/]+\/src\/(?:stores|engines|queues)\//;
const QUEUES = 'packages/callback/src/queues/';

function isAllowed(path, {what, owners, isHook}) {
  return (
    owners.some(owner => path.startsWith(`packages/core/src/${owner}/`)) ||
    // A driver owns its client. It cannot import LoopBack, so nor can it hook it.
    (isHook && DRIVER.test(path)) ||
    // BullMQ keeps its queue in PostgreSQL by itself, with no datasource.
    (path.startsWith(QUEUES) && /^postgres/i.test(what))
  );
}

/** Checks the files of a TypeScript program that are in a package's source. */
function checkSeams(program) {
  const checker = program.getTypeChecker();
  const problems = [];
  const privateMembers = new Map();
  for (const file of program.getSourceFiles()) {
    const path = relative(ROOT, file.fileName).replaceAll(sep, '/');
    if (!/^packages\/[^/]+\/src\/(?!__tests__)/.test(path)) continue;
    const visit = node => {
      ts.forEachChild(node, visit);
      const use = classify(node, checker);
      if (!use) return;
      const {line} = file.getLineAndCharacterOfPosition(node.getStart());
      const complain = reason =>
        problems.push(`${path}:${line + 1} ${use.does} ${use.what}: ${reason}`);
      if (!isAllowed(path, use)) {
        const owners = use.owners.map(owner => `${owner}/`).join(' or ');
        return complain(`that is for core's ${owners}`);
      }
      if (!use.isPrivateMember) return;
      // A driver's socket is not the socket of the application's server.
      const key = `${path.split('/')[1]} ${use.what}`;
      const home = privateMembers.get(key) ?? path;
      privateMembers.set(key, home);
      if (home !== path) complain(`so does ${home}`);
    };
    ts.forEachChild(file, visit);
  }
  return {problems, privateMembers};
}

if (require.main === module) {
  const tsconfig = `${ROOT}/tsconfig.source.json`;
  const config = ts.getParsedCommandLineOfConfigFile(tsconfig, {}, ts.sys);
  const program = ts.createProgram(config.fileNames, config.options);
  const {problems, privateMembers} = checkSeams(program);
  if (process.argv.includes('--list')) {
    for (const [key, path] of privateMembers) console.log(key, path);
  }
  for (const problem of problems) console.error(problem);
  if (problems.length > 0) process.exitCode = 1;
  else console.log('No code reaches past an owner.');
}

module.exports = {checkSeams};
