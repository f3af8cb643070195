import {
  ChangeLog,
  Database,
  LogBatch,
  LogConnection,
  TableState,
} from '@loopwire/core/data';
import {FollowedTables} from './followed-tables';

const INSPECT_EVERY_MS = 75;
/** Inspecting many tables slows down, so as to take only this share of the time. */
const INSPECTING_SHARE = 0.05;

export interface Poll extends LogBatch {
  /** The state of each followed table, in order, if this poll has looked. */
  states?: TableState[];
}

/** One connection to a change log. */
export class LogSession {
  readonly log: ChangeLog;
  private readonly connection: LogConnection;
  private inspected?: FollowedTables;
  private inspectAt = 0;

  /** `maxPause` is the longest time between two looks at the tables. */
  constructor(
    database: Database,
    private readonly maxPause = 0,
  ) {
    this.connection = database.openConnection!();
    this.log = database.changeLog!(this.connection);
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
    const {log, inspected} = this;
    const startedAt = performance.now();
    let states: TableState[] | undefined;
    if (followed !== inspected || startedAt >= this.inspectAt) {
      states = await log.inspect(followed.tables);
      const pause = inspected
        ? (performance.now() - startedAt) / INSPECTING_SHARE
        : 0;
      this.inspectAt =
        startedAt + Math.min(Math.max(pause, INSPECT_EVERY_MS), this.maxPause);
      this.inspected = followed;
    }
    const batch = await log.read(position, followed.tables);
    // Polling alone is no reason for a process to stay.
    if (!inspected) this.connection.unref();
    return {...batch, states};
  }

  close(): void {
    this.connection.destroy();
  }
}
