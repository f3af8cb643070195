// Installs Loopwire as users do, into an app that `lb4` scaffolds outside the
// checkout: from packed tarballs, then from a git URL (so: what is committed).
const assert = require('node:assert/strict');
const fs = require('node:fs');
const {tmpdir} = require('node:os');
const {join} = require('node:path');
const {pathToFileURL} = require('node:url');
const {ROOT, run} = require('../lib');
const {packages} = require('../packages');
const {snippetsOf} = require('../snippets');

const CLI = '@loopback/cli@7';
const SERVER_CLIENTS = ['amqplib', 'bullmq', 'ioredis', 'mqtt', 'pg'];

const work = fs.mkdtempSync(join(tmpdir(), 'loopwire-install-'));
process.once('exit', () => fs.rmSync(work, {recursive: true, force: true}));

function npm(cwd, ...args) {
  const quiet = ['--no-audit', '--no-fund', '--loglevel=error'];
  run('npm', [...quiet, '--prefer-offline', ...args], {cwd});
}

function scaffold() {
  // Without a terminal, `lb4` leaves out the features that it would preselect.
  const features = {loopbackBuild: true, mocha: true, repositories: true};
  const config = JSON.stringify({
    name: 'shop',
    outdir: 'scaffold',
    ...features,
  });
  const lb4 = ['lb4', 'app', '--config', config, '--yes', '--skip-install'];
  npm(work, 'exec', '--yes', `--package=${CLI}`, '--', ...lb4);
  npm(join(work, 'scaffold'), 'install');
}

function givenApp(name) {
  console.log(`\n# From ${name}`);
  const app = join(work, name);
  fs.cpSync(join(work, 'scaffold'), app, {
    recursive: true,
    verbatimSymlinks: true,
  });
  return app;
}

function assertNoServerClient(app) {
  const lock = JSON.parse(fs.readFileSync(join(app, 'package-lock.json')));
  const names = Object.keys(lock.packages).map(path =>
    path.split('node_modules/').pop(),
  );
  assert.deepEqual(
    SERVER_CLIENTS.filter(name => names.includes(name)),
    [],
  );
}

/** Compiles the README's snippets in the app and runs them. */
function check(app, prefix) {
  const rename = text => text.replaceAll('@loopwire/', prefix);
  const write = (file, text) => fs.writeFileSync(join(app, file), rename(text));
  const specifiers = packages.flatMap(({entries}) =>
    entries.map(e => e.specifier),
  );

  write(
    'src/app.ts',
    `import {ShopApplication} from './application';
    export const app = new ShopApplication({rest: {host: '127.0.0.1', port: 0}});`,
  );
  snippetsOf(join(ROOT, 'README.md')).forEach(({code}, index) =>
    write(
      `src/controllers/readme-${index}.controller.ts`,
      `import {app} from '../app';\n${code}`,
    ),
  );
  write(
    'src/entries.ts',
    specifiers
      .map((name, index) => `export * as entry${index} from '${name}';`)
      .join('\n'),
  );
  npm(app, 'run', 'build');

  write('check.mjs', fs.readFileSync(join(__dirname, 'check.mjs'), 'utf8'));
  run(process.execPath, ['check.mjs', ...specifiers.map(rename)], {cwd: app});
  run(join(app, 'node_modules/.bin/loopwire-proxy'), ['--help'], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
}

function fromTarballs() {
  const app = givenApp('tarballs');
  const tarballs = Object.fromEntries(
    packages.map(({name, folder, manifest}) => {
      npm(folder, 'pack', `--pack-destination=${work}`);
      return [name, join(work, `loopwire-${name}-${manifest.version}.tgz`)];
    }),
  );
  npm(app, 'install', tarballs.core, tarballs.cache);
  assertNoServerClient(app);
  run(process.execPath, ['-e', "require('@loopwire/cache')"], {cwd: app});
  npm(app, 'install', ...Object.values(tarballs));
  check(app, '@loopwire/');
}

function fromGit() {
  const app = givenApp('git');
  npm(app, 'install', `git+${pathToFileURL(ROOT)}`);
  assertNoServerClient(app);
  check(app, 'loopwire/');
}

scaffold();
fromTarballs();
fromGit();
