import {Database} from './database';

/** SQL Server. Only its column types are known, so all else takes the safe path. */
export class SqlServer extends Database {
  static readonly columnTypes = {
    longText: {dataType: 'nvarchar', dataLength: 'max'},
    bigInteger: {dataType: 'bigint'},
  };
}
