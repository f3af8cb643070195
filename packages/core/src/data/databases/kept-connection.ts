import {withTimeout} from '../../async/deadline';
import {Mutex} from '../../async/waiting';
import {inBackground} from '../../tracing/span';
import {OwnConnection} from './change-log';

/** Connecting takes several round trips, however short the limit for a statement is. */
const MIN_CONNECT_MS = 2000;
const MAX_LIMIT_MS = 60_000;

export interface ReplaceableConnection extends OwnConnection {
  /** Resolves when the server has accepted it. */
  ready: Promise<unknown>;
  /** Whether it is known to have been closed, as by a restart of the server. */
  isBroken(): boolean;
}

/**
 * Runs statements in turn on one connection outside the application's pool, and
 * replaces it after any failure. So one time-out is all that a silent link costs,
 * however many of the pool's connections are silent or busy.
 */
export class KeptConnection<C extends ReplaceableConnection> {
  private opened?: Promise<C>;
  private current?: C;
  private isKept = false;
  private users = 0;
  private readonly turns = new Mutex();
  /** How long each kind of statement is known to take. */
  private readonly durations = new Map<string, number>();

  constructor(
    private readonly open: () => Promise<C>,
    private readonly timeout: number,
  ) {}

  /** Unless it is kept, the connection closes after each use, so that a script can end. */
  setKeptOpen(isKept: boolean): void {
    this.isKept = isKept;
    this.closeIfUnwanted();
  }

  /** `what` names the kind of statement, and opens the message of a time-out. */
  async use<T>(
    what: string,
    work: (connection: C, millis: number) => Promise<T>,
  ): Promise<T> {
    this.users++;
    try {
      return await this.turns.run(() => this.attempt(what, work));
    } finally {
      this.users--;
      if (!this.isKept) setImmediate(() => this.closeIfUnwanted());
    }
  }

  private async attempt<T>(
    what: string,
    work: (connection: C, millis: number) => Promise<T>,
  ): Promise<T> {
    const {durations, timeout} = this;
    if (this.current?.isBroken()) this.close();
    const isNew = !this.current;
    const connection = (this.current ??= await this.connect());
    const doubled = Math.ceil(durations.get(what) ?? 0) * 2;
    const millis = Math.max(timeout, Math.min(doubled, MAX_LIMIT_MS));
    const start = performance.now();
    try {
      const result = await withTimeout(work(connection, millis), millis, what);
      durations.set(what, performance.now() - start);
      return result;
    } catch (error) {
      // A new connection has just answered, so it is the statement that is slow.
      // Without more time, a count of very many rows would never succeed.
      if (isNew) durations.set(what, performance.now() - start);
      this.close();
      throw error;
    }
  }

  private async connect(): Promise<C> {
    const opened = (this.opened = inBackground(this.open));
    try {
      await withTimeout(
        opened.then(({ready}) => ready),
        Math.max(this.timeout, MIN_CONNECT_MS),
        'Connecting to the database',
      );
    } catch (error) {
      this.close();
      throw error;
    }
    const connection = await opened;
    // While a statement runs, its deadline keeps the process alive.
    connection.unref();
    return connection;
  }

  private closeIfUnwanted(): void {
    if (!this.isKept && this.users === 0) this.close();
  }

  private close(): void {
    this.opened?.then(connection => connection.destroy()).catch(() => {});
    this.opened = this.current = undefined;
  }
}
