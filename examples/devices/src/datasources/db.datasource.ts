import {inject, lifeCycleObserver} from '@loopback/core';
import {juggler} from '@loopback/repository';
import {DATABASE_URL} from '../settings';

// `lb4 repository` reads this constant.
const config = {name: 'db', connector: 'memory'};

function connectorFor(url: string): string {
  return /^mongodb/i.test(url) ? 'mongodb' : 'postgresql';
}

@lifeCycleObserver('datasource')
export class DbDataSource extends juggler.DataSource {
  static dataSourceName = 'db';

  constructor(@inject(DATABASE_URL, {optional: true}) url?: string) {
    super({
      ...config,
      ...(url && {connector: connectorFor(url), url}),
      // Without it, PostgreSQL's pool ends the process when the server restarts.
      onError: (error: Error) => console.error(`Database: ${error.message}`),
    });
  }
}
