// The outbox, the inbox and the relay's leases as three collections. The models
// package's `__tests__/fixtures/outbox-mongodb.v1.json` records them. Times are the server's.
//
//   loopwire_outbox  {_id, version, kind, refused, position, createdAt, body, error?}
//   loopwire_inbox   {_id, createdAt}
//   loopwire_relay   {_id: kind, version, owner, expiresAt}
//
// `position` is a timestamp that the server gives each row. Transactions that write one
// document commit in turn, so their rows keep that order.
import {randomBytes} from 'node:crypto';
import {codeOf} from '../../../errors';
import {OutgoingKind} from '../../../service/unit-of-work';
import {Row} from '../../juggler';
import {Transaction} from '../../transaction';
import {KeptConnection, ReplaceableConnection} from '../kept-connection';
import {
  NewOutboxRow,
  OutboxFormat,
  OutboxRow,
  OutboxRowCount,
  OutboxStore,
  RefusedOutboxRow,
} from '../outbox-store';
import {listCollections} from './catalog';
import {batchIn, Db, runOwn, silenceLimit} from './driver';
import {SessionTransaction} from './session';

const OUTBOX = 'loopwire_outbox';
const INBOX = 'loopwire_inbox';
const RELAY = 'loopwire_relay';
const NAMESPACE_NOT_FOUND = 26;
const DUPLICATE_KEY = 11000;
/** What an election could undo must be neither sent, nor counted as sent. */
const BY_MAJORITY = {writeConcern: {w: 'majority', wtimeout: 10_000}};

const PROCESS_ID = randomBytes(6).toString('hex');
let serial = 0;

/** An id that grows with time, so that the index on it is written at its end. */
function newId(): string {
  return Date.now().toString(36) + PROCESS_ID + (++serial).toString(36);
}

/** A second client, which has none of the application's connections. */
export interface RelayClient extends ReplaceableConnection {
  ready: Promise<{db: Db}>;
}

export class MongoOutboxStore implements OutboxStore {
  readonly connection: KeptConnection<RelayClient>;
  private hasCollections = false;

  constructor(
    private readonly connectedDb: () => Promise<Db>,
    openClient: () => Promise<RelayClient>,
    private readonly format: OutboxFormat,
  ) {
    this.connection = new KeptConnection(openClient, format.timeout);
  }

  async migrate(drop: boolean): Promise<void> {
    const unless =
      (code: number) =>
      (error: unknown): void => {
        if (codeOf(error) !== code) throw error;
      };
    for (const name of drop ? [OUTBOX, INBOX, RELAY] : [])
      await this.run({drop: name}).catch(unless(NAMESPACE_NOT_FOUND));
    if (await this.version()) return;
    const {kinds, version} = this.format;
    await this.run({
      createIndexes: OUTBOX,
      indexes: [{name: 'order', key: {kind: 1, refused: 1, position: 1}}],
    });
    await this.run({
      createIndexes: INBOX,
      indexes: [{name: 'age', key: {createdAt: 1}}],
    });
    const leases = kinds.map(kind => ({
      _id: kind,
      version,
      owner: '',
      expiresAt: new Date(0),
    }));
    await this.run({
      insert: RELAY,
      documents: leases,
      ordered: false,
      ...BY_MAJORITY,
    }).catch(unless(DUPLICATE_KEY));
  }

  async version(): Promise<number | undefined> {
    const listed = await listCollections(await this.connectedDb(), {
      name: {$in: [OUTBOX, INBOX]},
    });
    const leases = batchIn(await this.run({find: RELAY}))!;
    this.hasCollections =
      listed.length === 2 && leases.length >= this.format.kinds.length;
    return this.hasCollections
      ? Math.max(...leases.map(({version}) => Number(version)))
      : undefined;
  }

  async add(rows: NewOutboxRow[], transaction: Transaction): Promise<void> {
    const {version} = this.format;
    // Only an update can ask for the server's clock.
    const updates = rows.map(({kind, body}) => ({
      q: {_id: newId()},
      u: {
        $set: {version, kind, refused: false, body},
        $currentDate: {createdAt: true, position: {$type: 'timestamp'}},
      },
      upsert: true,
    }));
    await this.runIn(transaction, {update: OUTBOX, updates});
  }

  // Without a snapshot, a scan could pass a row that then commits, and find a later one.
  async next(kind: OutgoingKind, limit: number): Promise<OutboxRow[]> {
    const rows = await this.find(OUTBOX, {kind, refused: false}, limit, {
      sort: {position: 1},
      readConcern: {level: 'snapshot'},
    });
    return rows.map(rowOf);
  }

  async remove(ids: string[]): Promise<void> {
    await this.delete(OUTBOX, {_id: {$in: ids}});
  }

  async refuse(id: string, error: string): Promise<void> {
    await this.update(OUTBOX, {_id: id}, {$set: {refused: true, error}});
  }

  async refused(limit: number, id?: string): Promise<RefusedOutboxRow[]> {
    const filter = {
      kind: {$in: this.format.kinds},
      refused: true,
      ...(id && {_id: id}),
    };
    return (await this.find(OUTBOX, filter, limit, {sort: {position: 1}})).map(
      row => ({
        ...rowOf(row),
        kind: row.kind as OutgoingKind,
        error: String(row.error),
        createdAt: Number(row.createdAt),
      }),
    );
  }

  revive(id: string): Promise<boolean> {
    return this.update(
      OUTBOX,
      {_id: id, refused: true},
      {$set: {refused: false}, $unset: {error: 1}},
    );
  }

  async discard(id: string): Promise<boolean> {
    return (await this.delete(OUTBOX, {_id: id, refused: true})) > 0;
  }

  async countRows(): Promise<OutboxRowCount[]> {
    const pipeline = [
      {
        $group: {
          _id: {kind: '$kind', refused: '$refused'},
          count: {$sum: 1},
          oldest: {$min: '$createdAt'},
        },
      },
      {
        $project: {
          _id: 0,
          kind: '$_id.kind',
          refused: '$_id.refused',
          count: 1,
          age: {$subtract: ['$$NOW', '$oldest']},
        },
      },
    ];
    return batchIn(
      await this.runForRelay({aggregate: OUTBOX, pipeline, cursor: {}}),
    ) as unknown as OutboxRowCount[];
  }

  lease(kind: OutgoingKind, owner: string, millis: number): Promise<boolean> {
    const isFree = {$expr: {$lte: ['$expiresAt', '$$NOW']}};
    return this.update(RELAY, {_id: kind, $or: [{owner}, isFree]}, [
      {$set: {owner, expiresAt: {$add: ['$$NOW', millis]}}},
    ]);
  }

  // An insert of a key that is taken would abort the transaction.
  async receive(key: string, transaction: Transaction): Promise<boolean> {
    const keepTime = [{$set: {createdAt: {$ifNull: ['$createdAt', '$$NOW']}}}];
    const reply = await this.runIn(transaction, {
      update: INBOX,
      updates: [{q: {_id: key}, u: keepTime, upsert: true}],
    });
    return !!reply.upserted;
  }

  async forget(millis: number, limit: number): Promise<number> {
    const {localTime} = await this.runForRelay({hello: 1});
    const old = await this.find(
      INBOX,
      {createdAt: {$lt: new Date(Number(localTime) - millis)}},
      limit,
    );
    return old.length > 0
      ? this.delete(INBOX, {_id: {$in: old.map(({_id: id}) => id)}})
      : 0;
  }

  private async run(body: Row, options?: Row): Promise<Row> {
    return runOwn(await this.connectedDb(), body, options);
  }

  private runForRelay(body: Row): Promise<Row> {
    const [[command, target]] = Object.entries(body);
    const on = typeof target === 'string' ? ` on ${target}` : '';
    return this.connection.use(
      `The command "${command}"${on}`,
      async ({ready}, millis) =>
        // Closing a client leaves a connection that is in use to the driver's own limit.
        runOwn((await ready).db, body, silenceLimit(millis * 2)),
    );
  }

  /** A write would make a missing collection, and nothing would ever relay its rows. */
  private async runIn(transaction: Transaction, body: Row): Promise<Row> {
    if (!this.hasCollections && !(await this.version()))
      throw this.format.missingTables();
    return this.run(body, {
      session: (transaction as SessionTransaction).session,
    });
  }

  /** The server cuts a batch at 16 MiB, and the next call goes on from there. */
  private async find(
    name: string,
    filter: Row,
    limit: number,
    more?: Row,
  ): Promise<Row[]> {
    return batchIn(
      await this.runForRelay({
        find: name,
        filter,
        limit,
        batchSize: limit,
        singleBatch: true,
        ...more,
      }),
    )!;
  }

  private async update(name: string, q: Row, u: object): Promise<boolean> {
    return (
      (
        await this.runForRelay({
          update: name,
          updates: [{q, u}],
          ...BY_MAJORITY,
        })
      ).n === 1
    );
  }

  private async delete(name: string, q: Row): Promise<number> {
    return Number(
      (
        await this.runForRelay({
          delete: name,
          deletes: [{q, limit: 0}],
          ...BY_MAJORITY,
        })
      ).n,
    );
  }
}

function rowOf({_id: id, version, body}: Row): OutboxRow {
  return {id: String(id), version: Number(version), body: String(body)};
}
