import {inject, lifeCycleObserver} from '@loopback/core';
import {juggler} from '@loopback/repository';
import {DATABASE_URL} from '../settings';

// `lb4 repository` reads this constant.
const config = {name: 'db', connector: 'memory'};

function settingsFor(url: string): object {
  if (!/^mongodb/i.test(url)) return {connector: 'postgresql', url};
  // Without `lazyConnect`, a call at the start opens a second client, which is never closed.
  return {connector: 'mongodb', url, lazyConnect: true};
}

@lifeCycleObserver('datasource')
export class DbDataSource extends juggler.DataSource {
  static dataSourceName = 'db';

  constructor(@inject(DATABASE_URL, {optional: true}) url?: string) {
    super({
      ...config,
      ...(url && settingsFor(url)),
      // Without it, PostgreSQL's pool ends the process when the server restarts.
      onError: (error: Error) => console.error(`Database: ${error.message}`),
    });
  }
}
