import {execFile} from 'node:child_process';
import {existsSync} from 'node:fs';
import {dirname, join} from 'node:path';
import {promisify} from 'node:util';

const run = promisify(execFile);
const FOLDER = join(__dirname, '../sqlite');
const MODULES = join(FOLDER, 'node_modules');

/** Installs it at first use, and compiles its driver against the system's SQLite. */
export async function sqliteConnector(): Promise<object> {
  const driver = join(MODULES, 'sqlite3');
  if (!existsSync(join(driver, 'build/Release/node_sqlite3.node'))) {
    // Its own script would download a binary.
    await run('npm', ['ci', '--ignore-scripts'], {cwd: FOLDER});
    const prefix = dirname(dirname(process.execPath));
    const hasHeaders = existsSync(join(prefix, 'include/node/node.h'));
    await run(
      process.execPath,
      [
        join(MODULES, 'node-gyp/bin/node-gyp.js'),
        ...['rebuild', '--jobs=max', '--sqlite=/usr'],
        ...(hasHeaders ? [`--nodedir=${prefix}`] : []),
      ],
      {cwd: driver},
    );
  }
  return require(join(MODULES, 'loopback-connector-sqlite3'));
}

/** The driver alone, as Sequelize's `dialectModule`. */
export async function sqliteDriver(): Promise<object> {
  await sqliteConnector();
  return require(join(MODULES, 'sqlite3'));
}
