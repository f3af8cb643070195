import {withTimeout} from '@loopwire/core/async';
import {
  ChangeLog,
  Database,
  LogBatch,
  OwnConnection,
  TableState,
} from '@loopwire/core/data';
import {FollowedTables} from './followed-tables';

const INSPECT_EVERY_MS = 75;
/** Inspecting many tables slows down, so as to take only this share of the time. */
const INSPECTING_SHARE = 0.05;
/** An inspection that takes longer than this moves to a second connection. */
const MAX_DELAY_MS = 40;
const GUESS_PER_TABLE_MS = 0.1;
const INSPECTION_TIMEOUT_MS = 10_000;

/** The state of each followed table, in order, as it was at some time after `askedAt`. */
export interface Inspection {
  states: TableState[];
  askedAt: number;
}

export interface Poll extends LogBatch {
  /** It is set if an inspection has ended since the last poll. */
  inspection?: Inspection;
}

/** One connection to a change log. */
export class LogSession {
  readonly log: ChangeLog;
  private readonly connection: OwnConnection;
  private inspected?: FollowedTables;
  private inspectAt = 0;
  /** How long an inspection takes. It can only double each time, so that one busy moment changes little. */
  private duration = 1;
  private second?: LogSession;
  /** The inspection on the second connection, until a poll has taken its outcome. */
  private beside?: {work: Promise<Inspection>; isOver: boolean};

  /** `maxPause` is the longest time between two inspections. */
  constructor(
    private readonly database: Database,
    private readonly maxPause = 0,
  ) {
    ({log: this.log, connection: this.connection} = database.openChangeLog!());
  }

  /** Runs `work` on a connection of its own. */
  static async with<T>(
    database: Database,
    work: (log: ChangeLog) => Promise<T>,
  ): Promise<T> {
    const session = new LogSession(database);
    try {
      return await work(session.log);
    } finally {
      session.close();
    }
  }

  /** Reads the log, and now and then checks that the tables still write to it. */
  async poll(followed: FollowedTables, position: unknown): Promise<Poll> {
    const inspection = await this.inspectIfDue(followed);
    const batch = await this.log.read(position, followed.tables);
    // Polling alone is no reason for a process to stay.
    this.connection.unref();
    return {...batch, inspection};
  }

  close(): void {
    this.connection.destroy();
    this.second?.close();
  }

  private inspectIfDue(
    followed: FollowedTables,
  ): Promise<Inspection> | undefined {
    const {beside, inspected} = this;
    if (followed !== inspected) {
      this.inspected = followed;
      this.beside = undefined;
      this.duration = 1 + followed.tables.length * GUESS_PER_TABLE_MS;
      return this.inspect(this, followed);
    }
    if (beside?.isOver) this.beside = undefined;
    if (beside) return beside.isOver ? beside.work : undefined;
    if (performance.now() < this.inspectAt) return undefined;
    if (this.duration <= MAX_DELAY_MS) return this.inspect(this, followed);
    this.second ??= new LogSession(this.database);
    const work = withTimeout(
      this.inspect(this.second, followed),
      INSPECTION_TIMEOUT_MS,
      'Inspecting the tables',
      {unref: true},
    );
    const started = (this.beside = {work, isOver: false as boolean});
    const end = (): boolean => (started.isOver = true);
    work.then(end, end);
    return undefined;
  }

  private async inspect(
    {log, connection}: LogSession,
    {tables}: FollowedTables,
  ): Promise<Inspection> {
    const [askedAt, startedAt] = [Date.now(), performance.now()];
    const states = await log.inspect(tables);
    connection.unref();
    const took = performance.now() - startedAt;
    this.duration = Math.min(took, this.duration * 2);
    const pause = Math.max(this.duration / INSPECTING_SHARE, INSPECT_EVERY_MS);
    this.inspectAt = startedAt + Math.min(pause, this.maxPause);
    return {states, askedAt};
  }
}
