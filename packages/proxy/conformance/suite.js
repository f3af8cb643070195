const {execFile, spawn} = require('node:child_process');
const {once} = require('node:events');
const {writeFile} = require('node:fs/promises');
const {join} = require('node:path');
const {pathToFileURL} = require('node:url');
const {promisify} = require('node:util');

const SUITE = 'http-cache-tests@0.4.5';
const run = promisify(execFile);

/** Installs the suite under `folder`, and gives its own folder. */
async function install(folder) {
  await writeFile(join(folder, 'package.json'), '{"private": true}');
  const flags = ['--ignore-scripts', '--no-audit', '--no-fund'];
  await run('npm', ['install', '--prefix', folder, ...flags, SUITE], {
    cwd: folder,
  });
  return join(folder, 'node_modules', 'http-cache-tests');
}

/** Starts a Node program, and waits for the URL that it prints. */
function startServer(args, options) {
  const child = spawn(process.execPath, args, {
    ...options,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const end = () => child.kill('SIGKILL');
  process.once('exit', end);
  const exited = once(child, 'exit');
  const stop = async () => {
    end();
    await exited;
  };
  return new Promise((resolve, reject) => {
    exited.then(() => reject(new Error(`${args.join(' ')} ended`)), reject);
    child.stdout.on('data', data => {
      const url = /http:\/\/127\.0\.0\.1:\d+/.exec(data)?.[0];
      if (url) resolve({url, stop});
    });
  });
}

// The suite reads its settings from the variables that npm gives a script.
function environment(settings) {
  const env = {...process.env};
  for (const [name, value] of Object.entries(settings)) {
    env[`npm_config_${name}`] = env[`npm_package_config_${name}`] = value;
  }
  return env;
}

/** Runs every test through the cache that `argsFor(originUrl)` starts. */
async function runTests(suite, argsFor) {
  const origin = await startServer(
    ['--require', require.resolve('./loopback-only'), 'server/server.mjs'],
    {
      cwd: suite,
      env: environment({protocol: 'http', port: '0', pidfile: 'server.pid'}),
    },
  );
  let cache;
  try {
    cache = await startServer(argsFor(origin.url));
    const {stdout} = await run(process.execPath, ['--no-warnings', 'cli.mjs'], {
      cwd: suite,
      env: environment({base: cache.url, id: ''}),
      timeout: 300_000,
    });
    return JSON.parse(stdout);
  } finally {
    await cache?.stop();
    await origin.stop();
  }
}

/** Gives each required and optimal test, with the reason if it failed. */
async function score(suite, results) {
  const index = pathToFileURL(join(suite, 'tests', 'index.mjs'));
  const groups = (await import(index)).default;
  const tests = new Map(groups.flatMap(g => g.tests).map(t => [t.id, t]));
  const failureOf = id => {
    const blocker = tests.get(id).depends_on?.find(failureOf);
    if (blocker) return `depends on ${blocker}`;
    if (results[id] === true) return undefined;
    return results[id]?.join(': ') ?? 'did not run';
  };
  return [...tests.values()]
    .filter(test => !test.browser_only && test.kind !== 'check')
    .map(({id, kind = 'required'}) => ({id, kind, failure: failureOf(id)}));
}

module.exports = {SUITE, install, runTests, score};
