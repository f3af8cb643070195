import {existsSync, readdirSync} from 'node:fs';
import {delimiter, join} from 'node:path';

const PROGRAMS = {
  redis: {binary: 'redis-server', debian: 'redis-server'},
  mosquitto: {binary: 'mosquitto', debian: 'mosquitto'},
  rabbitmq: {binary: 'rabbitmq-server', debian: 'rabbitmq-server'},
  postgres: {binary: 'initdb', debian: 'postgresql'},
  pgbouncer: {binary: 'pgbouncer', debian: 'pgbouncer'},
  mariadb: {binary: 'mariadbd', debian: 'mariadb-server'},
  nginx: {binary: 'nginx', debian: 'nginx'},
  chromium: {binary: 'chromium', debian: 'chromium'},
  compiler: {binary: 'g++', debian: 'build-essential'},
  sqliteHeaders: {binary: 'sqlite3.h', debian: 'libsqlite3-dev'},
  openssl: {binary: 'openssl', debian: 'openssl'},
  mongodb: {binary: 'mongod', debian: undefined},
};

/** Debian has no MongoDB. */
const FROM_CONDA_FORGE =
  'run "micromamba create -p DIR -c conda-forge mongodb", and add DIR/bin to PATH';

export type Program = keyof typeof PROGRAMS;

const POSTGRES_ROOT = '/usr/lib/postgresql';

export function findBinary(name: string): string | undefined {
  const versions = existsSync(POSTGRES_ROOT) ? readdirSync(POSTGRES_ROOT) : [];
  return [
    // Ahead of PATH, where Debian has a wrapper that changes the user.
    '/usr/lib/rabbitmq/bin',
    ...(process.env.PATH ?? '').split(delimiter),
    '/usr/sbin',
    '/usr/local/sbin',
    '/usr/include',
    ...versions.map(version => join(POSTGRES_ROOT, version, 'bin')),
  ]
    .map(folder => join(folder, name))
    .find(path => existsSync(path));
}

export function binaryOf(program: Program): string {
  const {binary, debian} = PROGRAMS[program];
  const path = findBinary(binary);
  if (path) return path;
  const advice = debian ? `run "apt-get install ${debian}"` : FROM_CONDA_FORGE;
  throw new Error(`${binary} is missing: ${advice}`);
}

/**
 * Call it first in a `describe`. Where a program is missing the suite is
 * skipped with a line that says what to install. Under CI it fails, if Debian has the program.
 */
export function needs(...programs: Program[]): void {
  // eslint-disable-next-line mocha/handle-done-callback -- it takes `this` for one
  before(function skipWithoutPrograms(this: Mocha.Context) {
    try {
      programs.forEach(binaryOf);
    } catch (error) {
      const isOnDebian = programs.every(each => PROGRAMS[each].debian);
      if (process.env.CI === 'true' && isOnDebian) throw error;
      console.log(`    Skipped, as ${(error as Error).message}`);
      skipNested(this.test?.parent);
      this.skip();
    }
  });
}

// Mocha still runs the hooks of a skipped suite's inner suites.
function skipNested(suite: Mocha.Suite | undefined): void {
  for (const inner of suite?.suites ?? []) inner.pending = true;
}
