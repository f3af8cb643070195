// Reads MongoDB's list of collections. It has no triggers or foreign keys, but a
// view, a collation or a cap changes what a query may go by.
import {CatalogDescription, TableDescription} from '../../catalog/types';
import {Row} from '../../juggler';
import {ID_FIELD} from '../../keys';
import {STANDARD_SYNTAX} from '../../sql/tokens';
import {collectionsIn} from './commands';
import {batchIn, Db, hasMore, runOwn} from './driver';

interface Listed {
  name: string;
  type?: string;
  options?: {
    capped?: boolean;
    collation?: Row;
    viewOn?: string;
    pipeline?: unknown;
  };
}

export function mongoIdentity(database: string): string {
  return `mongodb:${database}`;
}

export async function listCollections(
  db: Db,
  filter: Row = {},
): Promise<Listed[]> {
  const reply = await runOwn(db, {
    listCollections: 1,
    filter,
    cursor: {batchSize: 1e6},
  });
  if (hasMore(reply))
    throw Object.assign(new Error('its list of collections is too long'), {
      code: 0,
    });
  return batchIn(reply) as unknown as Listed[];
}

export async function describeMongo(db: Db): Promise<CatalogDescription> {
  const schema = db.databaseName;
  const listed = await listCollections(db);
  return {
    identity: mongoIdentity(schema),
    identityOf: mongoIdentity,
    syntax: STANDARD_SYNTAX,
    tables: listed
      .filter(({name}) => !name.startsWith('system.'))
      .sort((a, b) => (a.name < b.name ? -1 : 1))
      .map(each => describeCollection(schema, each)),
    implicitTable: name => describeCollection(schema, {name}),
    routines: [],
    harmlessNames: [],
  };
}

export function describeCollection(
  schema: string,
  {name, type = 'collection', options = {}}: Listed,
): TableDescription {
  const {capped, collation, viewOn, pipeline} = options;
  const used = type === 'view' ? collectionsIn(pipeline) : undefined;
  const isKnown = type === 'collection' || type === 'timeseries' || !!used;
  return {
    schema,
    name,
    kind: isKnown ? (used ? 'view' : 'table') : 'opaque',
    // The cache copies this column's settings for each other field.
    columns: [
      {
        name: ID_FIELD,
        // An insert into a capped collection removes other documents.
        isComparable: type === 'collection' && !capped,
        isNumber: false,
        isSmall: true,
        exactness: collation ? 'allButText' : 'all',
      },
    ],
    primaryKey: [ID_FIELD],
    sources: used && [{name: viewOn!}, ...used.reads],
    // A time series has no transactions, and so, like a MyISAM table, no change log.
    lacksIsolation: type === 'timeseries',
    foreignKeys: [],
    triggers: [],
  };
}
