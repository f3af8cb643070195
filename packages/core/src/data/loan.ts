// A connection that has gone silent never answers, and so never returns to its pool.
// To stop waiting is not enough: such a connection must be closed.
import type {EventEmitter} from 'node:events';
import type {Socket} from 'node:net';
import {Deadline, timeoutError} from '../async/deadline';

/** The limit for a statement of Loopwire's own that has no shorter one. */
export const OWN_STATEMENT_MS = 30_000;

/** The connection that one statement or transaction has from the application's pool. */
export class Loan {
  /** Once this is true, the borrower gets no connection. */
  isRecalled = false;
  /** Closes the connection. It is set only while the borrower has one. */
  close?: () => void;

  /** `millis` is the longest that the borrower waits for an answer. */
  constructor(readonly millis: number) {}

  /** Closes the connection, which fails its statements and frees its place in the pool. */
  recall(): void {
    this.isRecalled = true;
    this.close?.();
    this.end();
  }

  /** Notes that the pool has the connection back. */
  end(): void {
    this.close = undefined;
  }

  /**
   * Recalls the connection if `work` still has it after `millis`. Work that goes on
   * after it has given the connection back is left to finish.
   */
  async recallIfSlow<T>(
    work: Promise<T>,
    what: string,
    millis = this.millis,
  ): Promise<T> {
    let wasClosed = false;
    const deadline = new Deadline(millis, () => {
      wasClosed = !!this.close;
      this.recall();
    });
    try {
      return await work;
    } catch (error) {
      throw wasClosed ? timeoutError(what, millis) : error;
    } finally {
      deadline.cancel();
    }
  }
}

/** How a driver's pool lends a connection. */
export interface PoolKind<C> {
  /** The method that passes a connection to its callback. */
  method: string;
  socketOf(connection: C): Socket | undefined;
}

type Pooled = EventEmitter & {release(): void};

const wrapped = new WeakSet<object>();
let borrower: Loan | undefined;

/** Notes in `loan` the connection that `work` asks of the pool before it returns. */
export function borrow<C, T>(
  pool: object | undefined,
  kind: PoolKind<C>,
  loan: Loan,
  work: () => T,
): T {
  if (!pool) return work();
  if (!wrapped.has(pool)) wrapPool(pool, kind);
  borrower = loan;
  try {
    return work();
  } finally {
    borrower = undefined;
  }
}

function wrapPool<C>(pool: object, {method, socketOf}: PoolKind<C>): void {
  wrapped.add(pool);
  const methods = pool as Record<string, (...args: unknown[]) => unknown>;
  const take = methods[method].bind(pool);
  methods[method] = (...args) => {
    const loan = borrower;
    borrower = undefined;
    if (!loan) return take(...args);
    const done = args[0] as (...outcome: unknown[]) => void;
    const lend = (connection: C & Pooled, rest: unknown[]): void => {
      if (loan.isRecalled) {
        connection.release();
        return done(timeoutError('Getting a connection', loan.millis));
      }
      loan.close = () => {
        // The pool must hear of it first, or it would lend the connection again. The
        // driver then emits the break too, which would end the process if nobody listened.
        connection.on('error', () => {});
        connection.emit('error', timeoutError('An answer', loan.millis));
        socketOf(connection)?.destroy();
      };
      done(null, connection, ...rest);
    };
    return take((error: unknown, connection: C & Pooled, ...rest: unknown[]) =>
      // Let the last borrower finish giving it back. The PostgreSQL connector would
      // otherwise erase the function with which the next one releases it.
      error ? done(error) : process.nextTick(lend, connection, rest),
    );
  };
}
