import {LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {driverError} from '@loopwire/core/internal';
import {PubSubErrorCodes} from '../common/errors';
import {ClockSource, DatabaseClock} from './clock';
import {insertUnlessTaken, PostgresRepository} from './postgresql';
import type {Entry, Row} from './rows';
import type {EventLogRepositoryLike} from './types';

const ENTRY_FIELDS = ['id', 'epoch', 'topic', 'createdAt', 'writeId'];

type Repository = EventLogRepositoryLike &
  ClockSource & {
    dataSource?: {connector?: {multiInsertSupported?: boolean}};
  };

/**
 * The log's queries, in terms that every connector has, with a time limit. The
 * table has the database's times; those that go in and out here are ours.
 */
export class LogTable {
  private readonly clock = new DatabaseClock();
  private repository?: Repository;

  constructor(
    private readonly resolve: () => Promise<EventLogRepositoryLike>,
    private readonly timeout: number,
  ) {}

  /** Whether `insert` writes several rows all or nothing. */
  get insertsAtomically(): boolean {
    return !!this.repository?.dataSource?.connector?.multiInsertSupported;
  }

  async newest(): Promise<Entry | undefined> {
    return (await this.entries(undefined, 1, ['id DESC']))[0];
  }

  async newestBefore(time: Date): Promise<Entry | undefined> {
    const order = ['createdAt DESC', 'id DESC'];
    const where = (): object => ({
      createdAt: {lt: shift(time, this.clock.skew)},
    });
    const [entry] = await this.find<Entry>(() => ({
      where: where(),
      order,
      limit: 1,
      fields: ENTRY_FIELDS,
    }));
    return entry;
  }

  async oldest(where?: object): Promise<Entry | undefined> {
    return (await this.entries(where, 1))[0];
  }

  entries(
    where: object | undefined,
    limit: number,
    order = ['id ASC'],
  ): Promise<Entry[]> {
    return this.find(() => ({where, order, limit, fields: ENTRY_FIELDS}));
  }

  async rows(ids: number[]): Promise<Row[]> {
    if (ids.length === 0) return [];
    const filter = {
      where: {id: {inq: ids}},
      order: ['id ASC'],
      limit: ids.length,
    };
    return this.find(() => filter);
  }

  /** A taken id gives false or an error, according to the connector. */
  insert(ours: Row[]): Promise<boolean> {
    return this.run('Writing to', async repository => {
      const rows = ours.map(row => ({
        ...row,
        createdAt: shift(row.createdAt, this.clock.skew),
      }));
      if (repository.dataSource?.connector?.name === 'postgresql') {
        return insertUnlessTaken(
          repository as Repository & PostgresRepository,
          rows,
        );
      }
      if (rows.length === 1) await repository.create(rows[0]);
      else await repository.createAll(rows);
      return true;
    });
  }

  removeBefore(id: number): Promise<unknown> {
    return this.run('Trimming', repository =>
      repository.deleteAll({id: {lt: id}}),
    );
  }

  /** `filter` is called once the clock has been measured. */
  private find<T extends Entry>(filter: () => object): Promise<T[]> {
    return this.run('Reading', async repository => {
      const rows: T[] = await repository.find(filter());
      for (const row of rows)
        row.createdAt = shift(row.createdAt, -this.clock.skew);
      return rows;
    });
  }

  private async run<T>(
    verb: string,
    query: (repository: Repository) => Promise<T>,
  ): Promise<T> {
    const what = `${verb} the event log`;
    try {
      const repository: Repository = (this.repository ??= await this.resolve());
      const result = this.clock
        .update(repository)
        .then(() => query(repository));
      return await withTimeout(result, this.timeout, what);
    } catch (error) {
      if (error instanceof LoopwireError) throw error;
      throw driverError(PubSubErrorCodes.UNAVAILABLE, `${what} failed`, error);
    }
  }
}

function shift(time: Date, millis: number): Date {
  return new Date(time.getTime() + millis);
}
