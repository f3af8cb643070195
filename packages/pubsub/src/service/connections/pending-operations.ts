import {Condition, Deadline} from '@loopwire/core/async';
import {uninstrumented} from '@loopwire/core/tracing';
import type {EngineConnection} from '../../engines/types';
import {wrapError} from '../../errors';

/** One call to an engine, such as a publish or a subscribe. */
export type Operation<T> = (connection: EngineConnection) => Promise<T> | T;

/** A node of a linked list, which is cheaper for each message than a `Set`. */
interface Pending {
  what: string;
  /** Is cleared once the operation has been sent. */
  operation?: Operation<unknown>;
  waitsWhileBlocked: boolean;
  resolve(value: unknown): void;
  reject(error: unknown): void;
  expiresAt: number;
  previous?: Pending;
  next?: Pending;
  isSettled: boolean;
}

/**
 * The operations that wait for a connection or an answer, oldest first. All have
 * the same time limit, so only the oldest needs a deadline.
 */
export class PendingOperations {
  size = 0;
  /** Whether an operation has timed out, and the broker has been silent since. */
  isStalled = false;
  /** Is notified when the last operation settles. */
  readonly emptied = new Condition();
  /** The operations that have timed out, but that the engine still holds. */
  private readonly overdue = new Set<Pending>();
  private first?: Pending;
  private last?: Pending;
  private deadline?: Deadline;

  constructor(
    private readonly timeout: number,
    private readonly timeoutErrorFor: (what: string, wasSent: boolean) => Error,
  ) {}

  /** Includes timed-out operations that the engine still holds, for `maxPending`. */
  get sizeWithOverdue(): number {
    return this.size + this.overdue.size;
  }

  /** Sends the operation now or, without a connection, at the next `flush`. */
  add<T>(
    what: string,
    operation: Operation<T>,
    connection: EngineConnection | undefined,
    waitsWhileBlocked = false,
  ): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const pending: Pending = {
        what,
        operation,
        waitsWhileBlocked,
        resolve,
        reject,
        expiresAt: performance.now() + this.timeout,
        previous: this.last,
        next: undefined,
        isSettled: false,
      };
      if (this.last) this.last.next = pending;
      else this.first = pending;
      this.last = pending;
      this.size++;
      if (connection) this.send(pending, connection);
      if (!this.deadline) this.watchOldest();
    });
  }

  flush(connection: EngineConnection, isBlocked: () => boolean): void {
    for (const each of this.toArray()) {
      if (!each.waitsWhileBlocked || !isBlocked()) this.send(each, connection);
    }
  }

  rejectSent(error: unknown): void {
    this.overdue.clear();
    this.isStalled = false;
    for (const each of this.toArray()) {
      if (!each.operation) this.fail(each, error);
    }
  }

  rejectAll(error: unknown): void {
    for (const each of this.toArray()) this.fail(each, error);
  }

  private toArray(): Pending[] {
    const all = [];
    for (let each = this.first; each; each = each.next) all.push(each);
    return all;
  }

  private send(pending: Pending, connection: EngineConnection): void {
    const {operation} = pending;
    if (!operation || pending.isSettled) return;
    pending.operation = undefined;
    const succeed = (value: unknown): void => {
      this.isStalled = false;
      if (this.remove(pending)) pending.resolve(value);
    };
    const fail = (error: unknown): void => {
      this.isStalled = false;
      this.fail(pending, wrapError(error, `${pending.what} failed`));
    };
    try {
      const result = uninstrumented(() => operation(connection));
      if (result === undefined) succeed(result);
      else Promise.resolve(result).then(succeed, fail);
    } catch (error) {
      fail(error);
    }
  }

  private fail(pending: Pending, error: unknown): void {
    if (this.remove(pending)) pending.reject(error);
  }

  /** Returns `false` if the operation had been settled before. */
  private remove(pending: Pending): boolean {
    if (pending.isSettled) {
      this.overdue.delete(pending);
      return false;
    }
    pending.isSettled = true;
    if (pending.previous) pending.previous.next = pending.next;
    else this.first = pending.next;
    if (pending.next) pending.next.previous = pending.previous;
    else this.last = pending.previous;
    pending.previous = pending.next = undefined;
    if (--this.size === 0) {
      this.deadline?.cancel();
      this.deadline = undefined;
      this.emptied.notify();
    }
    return true;
  }

  /**
   * The deadline keeps running when its operation is answered and others still
   * wait, because a new timer for each message would cost too much.
   */
  private watchOldest(millis = this.timeout): void {
    const oldest = this.first;
    this.deadline = oldest && new Deadline(millis, () => this.expire(oldest));
  }

  private expire(watched: Pending): void {
    const now = performance.now();
    // If `watched` was answered in time, expire nothing: watch the next oldest.
    const cutoff = watched.isSettled ? 0 : Math.max(now, watched.expiresAt);
    while (this.first && this.first.expiresAt <= cutoff) {
      const late = this.first;
      const wasSent = !late.operation;
      this.fail(late, this.timeoutErrorFor(late.what, wasSent));
      if (!wasSent) continue;
      this.overdue.add(late);
      this.isStalled = true;
    }
    if (!this.first) return;
    this.watchOldest(Math.max(Math.ceil(this.first.expiresAt - now), 1));
  }
}
