import {LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {Database, DataSourceHooks, hasConnector} from '@loopwire/core/data';
import {driverError} from '@loopwire/core/internal';
import {PubSubErrorCodes} from '../errors';
import type {RowSummary, Row} from './rows';
import type {EventLogRepositoryLike} from './types';

const SUMMARY_FIELDS = ['id', 'epoch', 'topic', 'createdAt', 'writeId'];
/** How long a measurement of the database's clock is trusted. */
const CLOCK_VALID_MS = 60_000;
/** If `Date.now()` jumps by more than this, the system clock was changed. */
const CLOCK_JUMP_MS = 100;

interface Repository extends EventLogRepositoryLike {
  dataSource?: unknown;
  modelClass?: {modelName: string};
  execute?(
    sql: string,
    parameters: unknown[],
    options: object,
  ): Promise<{millis?: unknown}[]>;
}

/**
 * Runs the event log's queries, each with a time limit. The table holds times by
 * the database's clock, which all instances share, and this class converts them.
 */
export class LogTable {
  /** How many milliseconds the database's clock is ahead of ours. */
  private skew = 0;
  private measured = {at: -Infinity, clockOffset: 0};
  private repository?: Repository;
  private hooks?: DataSourceHooks;

  constructor(
    private readonly resolve: () => Promise<EventLogRepositoryLike>,
    private readonly timeout: number,
  ) {}

  private get database(): Database | undefined {
    return this.hooks?.database;
  }

  /** Whether `insert` writes several rows all or nothing. */
  get insertsAtomically(): boolean {
    return !!this.database?.insertsAtomically;
  }

  async newest(): Promise<RowSummary | undefined> {
    return (await this.entries(undefined, 1, ['id DESC']))[0];
  }

  async newestBefore(time: Date): Promise<RowSummary | undefined> {
    const order = ['createdAt DESC', 'id DESC'];
    const [entry] = await this.find<RowSummary>(() => ({
      where: {createdAt: {lt: shift(time, this.skew)}},
      order,
      limit: 1,
      fields: SUMMARY_FIELDS,
    }));
    return entry;
  }

  async oldest(where?: object): Promise<RowSummary | undefined> {
    return (await this.entries(where, 1))[0];
  }

  entries(
    where: object | undefined,
    limit: number,
    order = ['id ASC'],
  ): Promise<RowSummary[]> {
    return this.find(() => ({where, order, limit, fields: SUMMARY_FIELDS}));
  }

  async rows(ids: number[]): Promise<Row[]> {
    if (ids.length === 0) return [];
    const where = {id: {inq: ids}};
    return this.find(() => ({where, order: ['id ASC'], limit: ids.length}));
  }

  /** If an id is taken, it gives false or throws, depending on the database. */
  insert(ours: Row[]): Promise<boolean> {
    return this.run('Writing to', async (repository, options) => {
      const rows = ours.map(row => ({
        ...row,
        createdAt: shift(row.createdAt, this.skew),
      }));
      const {modelClass} = repository;
      const insert =
        modelClass &&
        this.database?.insertUnlessTaken?.(modelClass.modelName, rows);
      if (insert)
        return (await repository.execute!(...insert, options)).length > 0;
      if (rows.length === 1) await repository.create(rows[0], options);
      else await repository.createAll(rows, options);
      return true;
    });
  }

  removeBefore(id: number): Promise<unknown> {
    return this.run('Trimming', (repository, options) =>
      repository.deleteAll({id: {lt: id}}, options),
    );
  }

  /** Builds the filter only after the clock is measured, as it may need the skew. */
  private find<T extends RowSummary>(filter: () => object): Promise<T[]> {
    return this.run('Reading', async (repository, options) => {
      const rows: T[] = await repository.find(filter(), options);
      for (const row of rows) row.createdAt = shift(row.createdAt, -this.skew);
      return rows;
    });
  }

  private async run<T>(
    verb: string,
    query: (repository: Repository, options: object) => Promise<T>,
  ): Promise<T> {
    const what = `${verb} the event log`;
    try {
      const repository: Repository = (this.repository ??= await this.resolve());
      const {dataSource} = repository;
      if (hasConnector(dataSource))
        this.hooks ??= DataSourceHooks.of(dataSource);
      const work = async (options: object): Promise<T> => {
        await this.measureSkew(repository, options);
        return query(repository, options);
      };
      return await (this.hooks?.withDeadline(this.timeout, what, work) ??
        withTimeout(work({}), this.timeout, what));
    } catch (error) {
      if (error instanceof LoopwireError) throw error;
      throw driverError(PubSubErrorCodes.UNAVAILABLE, `${what} failed`, error);
    }
  }

  /** Does nothing if the last measurement is recent, and our clock was not set since. */
  private async measureSkew(
    repository: Repository,
    options: object,
  ): Promise<void> {
    const sql = this.database?.clockQuery;
    if (!sql || !repository.execute) return;
    const [at, sent] = [performance.now(), Date.now()];
    const clockOffset = sent - at;
    const jumped =
      Math.abs(clockOffset - this.measured.clockOffset) > CLOCK_JUMP_MS;
    if (!jumped && at - this.measured.at < CLOCK_VALID_MS) return;
    const [{millis}] = await repository.execute(sql, [], options);
    // The database read its clock at some time during the round trip.
    const most = Math.ceil(Number(millis) - sent);
    const least = Math.floor(most - (performance.now() - at)) - 2;
    // Keep the old skew while it is within these bounds, so that times stay stable.
    if (this.skew < least || this.skew > most) {
      this.skew = Math.min(Math.max(0, least), most);
    }
    this.measured = {at, clockOffset};
  }
}

function shift(time: Date, millis: number): Date {
  return new Date(time.getTime() + millis);
}
