import {rmSync} from 'node:fs';
import {join} from 'node:path';
import {needs} from './binaries';
import {temporaryFolder, TestServer} from './server';
import {startMariaDB} from './servers/mariadb';
import {startMongoDB} from './servers/mongodb';
import {startPostgres} from './servers/postgres';
import {sqliteConnector} from './sqlite';

export const DATABASES = ['memory', 'postgresql', 'mysql', 'sqlite3'] as const;

export interface Database {
  /** For `new juggler.DataSource(…)`, with a pool of three. */
  settings: Record<string, unknown>;
  server?: TestServer;
  /** As `after`, which would run once the server has gone. */
  beforeStop(close: () => Promise<unknown>): void;
}

/** Call it in a `describe`. What it gives is filled before the first test. */
export function useDatabase(
  connector: (typeof DATABASES)[number] | 'mongodb',
): Database {
  const closers: (() => Promise<unknown>)[] = [];
  const database: Database = {
    settings: {name: 'db', connector},
    beforeStop: close => void closers.push(close),
  };
  let folder: string | undefined;
  if (connector === 'postgresql') needs('postgres');
  if (connector === 'mysql') needs('mariadb');
  if (connector === 'mongodb') needs('mongodb');
  if (connector === 'sqlite3') needs('sqliteHeaders', 'compiler');
  // eslint-disable-next-line mocha/handle-done-callback -- it takes `this` for one
  before(async function (this: Mocha.Context) {
    this.timeout(300_000);
    const {settings} = database;
    if (connector === 'postgresql') {
      database.server = await startPostgres(['-c', 'fsync=off']);
      Object.assign(settings, {url: database.server.url, max: 3});
    } else if (connector === 'mysql') {
      const lazy = '--innodb-flush-log-at-trx-commit=2';
      database.server = await startMariaDB([lazy]);
      const {hostname: host, port} = new URL(database.server.url);
      const account = {user: 'root', database: 'test'};
      Object.assign(settings, {host, port, ...account, connectionLimit: 3});
    } else if (connector === 'mongodb') {
      database.server = await startMongoDB();
      // Without `lazyConnect`, a call that comes at once opens a second client, which is never closed.
      Object.assign(settings, {
        url: database.server.url,
        poolSize: 3,
        lazyConnect: true,
      });
    } else if (connector === 'sqlite3') {
      settings.connector = await sqliteConnector();
      folder = temporaryFolder('sqlite');
      settings.file = join(folder, 'test.db');
    }
  });
  after(async () => {
    await Promise.allSettled(closers.map(close => close()));
    await database.server?.stop();
    if (folder) rmSync(folder, {recursive: true, force: true});
  });
  return database;
}
