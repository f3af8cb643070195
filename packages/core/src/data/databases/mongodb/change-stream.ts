// Follows other programs' writes by one change stream on the database. It is read
// with plain commands, which are the same in each version of the driver.
import {Table} from '../../catalog/table';
import {Row} from '../../juggler';
import {ID_FIELD, OTHER_FIELDS} from '../../keys';
import {WriteAction} from '../../listeners';
import {
  ChangeLog,
  LogBatch,
  LoggedChange,
  OwnConnection,
  TableState,
} from '../change-log';
import {describeCollection, listCollections} from './catalog';
import {ClusterClock, clusterTime, noteWrite, timeOf} from './cluster-clock';
import {creationOf, valuesOf, whereOf} from './documents';
import {
  batchIn,
  Client,
  Db,
  hasMore,
  Hello,
  MongoConnector,
  openClient,
  replicaSetProblem,
  runOwn,
} from './driver';
import {Session} from './session';

const BATCH_SIZE = 5000;
/** A larger event comes without its values, and counts as a change to each field. */
const MAX_EVENT_BYTES = 16_384;
const CONNECT_TIMEOUT_MS = 2000;

/** A resume token. */
interface Position {
  _data: string;
}

interface ChangeEvent {
  operationType: string;
  ns?: {coll?: string};
  to?: {coll?: string};
  documentKey?: Row;
  fullDocument?: Row;
  updateDescription?: {
    updatedFields: Row;
    removedFields: string[];
    truncatedArrays?: {field: string}[];
  };
}

export class ChangeStream implements ChangeLog, OwnConnection {
  private readonly connected: Promise<{client: Client; db: Db}>;
  private readonly database: string;
  private session?: Session;
  private cursor?: {id: unknown; names: string};
  /** The server's latest write at some moment, until the stream has reached it. */
  private awaited?: {time: number; askedAt: number};
  private completeUpTo = 0;

  /** It has a client of its own, so that it never waits for the application's pool. */
  constructor(
    connector: MongoConnector,
    private readonly clock: ClusterClock,
  ) {
    this.database = connector.db!.databaseName;
    this.connected = openClient(connector, {
      serverSelectionTimeoutMS: CONNECT_TIMEOUT_MS,
    });
    this.connected.catch(() => {});
  }

  /** The driver cannot unref its sockets. The stream is closed when the datasource is. */
  unref(): void {}

  destroy(): void {
    // Ending the session makes the server drop its cursor.
    this.connected
      .then(async ({client}) => {
        await this.session?.endSession().catch(() => {});
        await client.close();
      })
      .catch(() => {});
  }

  async exists(): Promise<boolean> {
    return true;
  }

  async serverProblem(): Promise<string | undefined> {
    return replicaSetProblem(await this.hello());
  }

  async read(position: unknown, tables: Table[]): Promise<LogBatch> {
    const askedAt = Date.now();
    const hello = await this.hello();
    const latest = timeOf(hello.lastWrite?.opTime.ts ?? hello.operationTime);
    const from = position as Position | undefined;
    // After a restore from a backup, the position may lie in the future.
    const canResume =
      !!from &&
      timeOfToken(from) <= timeOf(hello.operationTime) + clusterTime(1, 0);
    const {reply, isResumed} = await this.nextBatch(
      canResume ? from : undefined,
      tables,
    );
    const token = Object(reply.cursor).postBatchResumeToken as Position;
    const reached = timeOfToken(token);
    const events = batchIn(reply) as unknown as ChangeEvent[];
    if (events.length > 0) noteWrite(hello.setName, reached);
    this.noteProgress(reached, {time: latest, askedAt});
    const mayBeRolledBack = this.clock.confirm(
      String(hello.electionId ?? ''),
      reached,
    );
    // The server closes the stream when the database is dropped.
    if (!hasMore(reply)) this.cursor = undefined;
    const isWhole = isResumed && !!this.cursor && !mayBeRolledBack;
    return {
      changes: isWhole
        ? events.flatMap(event => this.changesOf(event))
        : undefined,
      position: this.cursor && token,
      completeUpTo: this.completeUpTo,
    };
  }

  /** A stream needs no trigger. A collection's version changes with what the catalog says of it. */
  async inspect(tables: Table[]): Promise<TableState[]> {
    const names = tables.map(({name}) => name);
    const listed = await listCollections((await this.connected).db, {
      name: {$in: names},
    });
    const byName = new Map(listed.map(each => [each.name, each]));
    return names.map(name => {
      const found = byName.get(name) ?? {name};
      const {kind, columns} = describeCollection(this.database, found);
      const {viewOn, pipeline} = found.options ?? {};
      return {
        isLogged: true,
        version: JSON.stringify([kind, columns, viewOn, pipeline]),
      };
    });
  }

  async script(): Promise<string> {
    return '-- MongoDB needs nothing for its change stream.';
  }

  async migrate(): Promise<void> {}

  async drop(): Promise<void> {}

  private async hello(): Promise<Hello> {
    return runOwn((await this.connected).db, {hello: 1});
  }

  private async nextBatch(
    from: Position | undefined,
    tables: Table[],
  ): Promise<{reply: Row; isResumed: boolean}> {
    const {client, db} = await this.connected;
    const names = tables.map(({name}) => name);
    // A cursor's id is a 64-bit integer, and must go back as one.
    const run = (body: Row): Promise<Row> =>
      runOwn(db, body, {
        session: (this.session ??= client.startSession()),
        promoteLongs: false,
      });
    const {cursor} = this;
    if (from && cursor?.names === String(names)) {
      const body = {
        getMore: cursor.id,
        collection: '$cmd.aggregate',
        batchSize: BATCH_SIZE,
        maxTimeMS: 1,
      };
      return {reply: await run(body), isResumed: true};
    }
    if (cursor)
      await run({killCursors: '$cmd.aggregate', cursors: [cursor.id]});
    const open = async (
      resumeAfter?: Position,
    ): Promise<{reply: Row; isResumed: boolean}> => {
      const pipeline = [
        {$changeStream: resumeAfter ? {resumeAfter} : {}},
        ...stagesFor(names),
      ];
      const reply = await run({
        aggregate: 1,
        pipeline,
        cursor: {batchSize: BATCH_SIZE},
      });
      this.cursor = {id: Object(reply.cursor).id, names: String(names)};
      return {reply, isResumed: !!resumeAfter};
    };
    return open(from).catch(error => {
      // The server has refused the position, as when its oplog no longer reaches back so far.
      if (!from || typeof error.code !== 'number') throw error;
      return open();
    });
  }

  /** A stream shows only what a majority has, and so may be behind although it has nothing more to give. */
  private noteProgress(
    reached: number,
    latest: {time: number; askedAt: number},
  ): void {
    for (const target of [this.awaited, latest]) {
      if (!target) continue;
      this.awaited = target;
      if (reached < target.time) return;
      this.completeUpTo = target.askedAt;
    }
    this.awaited = undefined;
  }

  private changesOf(event: ChangeEvent): LoggedChange[] {
    const action = actionOf(event);
    // A renaming has two collections.
    return [event.ns?.coll, event.to?.coll].flatMap(name =>
      name ? {table: `${this.database}.${name}`.toLowerCase(), action} : [],
    );
  }
}

/** A token is hex, and begins with a type byte and the cluster time. */
function timeOfToken({_data: hex}: Position): number {
  const numberAt = (at: number): number =>
    parseInt(String(hex).slice(at, at + 8), 16);
  return clusterTime(numberAt(2), numberAt(10));
}

function stagesFor(names: string[]): Row[] {
  // Tags do not tell names apart by their case, so the stream must not.
  const patterns = names.map(
    name => new RegExp(`^${name.replace(/[^\w\P{ASCII}]/gu, '\\$&')}$`, 'i'),
  );
  const isSmall = {$lte: [{$bsonSize: '$$ROOT'}, MAX_EVENT_BYTES]};
  const ifSmall = (field: string): Row => ({
    $cond: [isSmall, `$${field}`, '$$REMOVE'],
  });
  return [
    {
      $match: {
        $or: [
          {'ns.coll': {$in: patterns}},
          {'to.coll': {$in: patterns}},
          {operationType: 'invalidate'},
        ],
      },
    },
    {
      $project: {
        operationType: 1,
        ns: 1,
        to: 1,
        documentKey: 1,
        fullDocument: ifSmall('fullDocument'),
        updateDescription: ifSmall('updateDescription'),
      },
    },
  ];
}

/** Gives `undefined` for an event that is about a whole collection. */
function actionOf({
  operationType,
  documentKey,
  fullDocument,
  updateDescription,
}: ChangeEvent): WriteAction | undefined {
  if (!documentKey) return undefined;
  const where = whereOf({[ID_FIELD]: {$eq: documentKey[ID_FIELD]}}, false);
  if (operationType === 'delete') return {type: 'remove', where};
  if (fullDocument && operationType === 'insert')
    return creationOf([fullDocument]);
  if (fullDocument)
    return {type: 'update', where, values: valuesOf(fullDocument)};
  if (!updateDescription)
    return {type: 'update', where, values: {[OTHER_FIELDS]: undefined}};
  const {
    updatedFields,
    removedFields,
    truncatedArrays = [],
  } = updateDescription;
  const removed = [
    ...removedFields,
    ...truncatedArrays.map(({field}) => field),
  ];
  const update = {
    $set: updatedFields,
    $unset: Object.fromEntries(removed.map(path => [path, 1])),
  };
  return {type: 'update', where, values: valuesOf(update)};
}
