import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {driverError} from '@loopwire/core/internal';
import {uninstrumented} from '@loopwire/core/tracing';
import type {EngineConnection} from '../../engines/types';
import {Deferred} from '../../common/deferred';
import {PubSubErrorCodes} from '../../errors';

export type Operation<T> = (connection: EngineConnection) => Promise<T> | T;

interface Call {
  what: string;
  /** Cleared once it has been sent. */
  operation?: Operation<unknown>;
  /** It carries a message, and so waits while the broker is blocked. */
  sends: boolean;
  resolve(value: unknown): void;
  reject(error: unknown): void;
  deadline: number;
  previous?: Call;
  next?: Call;
  settled: boolean;
}

/** Whether trying again, on another connection, may help. */
export function isTransient(error: unknown): boolean {
  const {code} = error as LoopwireError;
  return code === PubSubErrorCodes.UNAVAILABLE || code === ErrorCodes.TIMEOUT;
}

export function asOurs(error: unknown, message: string): LoopwireError {
  return error instanceof LoopwireError
    ? error
    : driverError(PubSubErrorCodes.UNAVAILABLE, message, error);
}

/**
 * The operations that wait for a connection or an answer, oldest first. They
 * have one time limit, so one timer serves them all.
 */
export class Calls {
  size = 0;
  /** The broker has let a call run out of time, and answered none since. */
  stalled = false;
  /** Those past their time limit that the engine still holds in memory. */
  private readonly overdue = new Set<Call>();
  private first?: Call;
  private last?: Call;
  private timer?: NodeJS.Timeout;
  private idle?: Deferred;

  constructor(
    private readonly timeout: number,
    private readonly lateError: (what: string, sent: boolean) => Error,
  ) {}

  /** How many take up room, here or in the engine. */
  get held(): number {
    return this.size + this.overdue.size;
  }

  /** Without a connection, the operation waits for `flush`. */
  add<T>(
    what: string,
    operation: Operation<T>,
    connection: EngineConnection | undefined,
    sends = false,
  ): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const call: Call = {
        what,
        operation,
        sends,
        resolve,
        reject,
        deadline: performance.now() + this.timeout,
        previous: this.last,
        next: undefined,
        settled: false,
      };
      if (this.last) this.last.next = call;
      else this.first = call;
      this.last = call;
      if (this.size++ === 0) this.timer?.ref();
      this.timer ??= setTimeout(() => this.expire(), this.timeout);
      if (connection) this.send(call, connection);
    });
  }

  flush(connection: EngineConnection, maySend: () => boolean): void {
    for (const call of this.all()) {
      if (!call.sends || maySend()) this.send(call, connection);
    }
  }

  rejectSent(error: unknown): void {
    this.overdue.clear();
    this.stalled = false;
    for (const call of this.all()) if (!call.operation) this.fail(call, error);
  }

  close(error: unknown): void {
    for (const call of this.all()) this.fail(call, error);
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  async whenIdle(): Promise<void> {
    if (this.size > 0) await (this.idle ??= new Deferred()).promise;
  }

  private all(): Call[] {
    const calls = [];
    for (let call = this.first; call; call = call.next) calls.push(call);
    return calls;
  }

  private send(call: Call, connection: EngineConnection): void {
    const {operation} = call;
    if (!operation || call.settled) return;
    call.operation = undefined;
    const succeed = (value: unknown): void => {
      this.stalled = false;
      if (this.remove(call)) call.resolve(value);
    };
    const fail = (error: unknown): void => {
      this.stalled = false;
      this.fail(call, asOurs(error, `${call.what} failed`));
    };
    try {
      const result = uninstrumented(() => operation(connection));
      if (result === undefined) succeed(result);
      else Promise.resolve(result).then(succeed, fail);
    } catch (error) {
      fail(error);
    }
  }

  private fail(call: Call, error: unknown): void {
    if (this.remove(call)) call.reject(error);
  }

  private remove(call: Call): boolean {
    if (call.settled) {
      this.overdue.delete(call);
      return false;
    }
    call.settled = true;
    if (call.previous) call.previous.next = call.next;
    else this.first = call.next;
    if (call.next) call.next.previous = call.previous;
    else this.last = call.previous;
    call.previous = call.next = undefined;
    if (--this.size === 0) {
      this.timer?.unref();
      this.idle?.resolve();
      this.idle = undefined;
    }
    return true;
  }

  private expire(): void {
    const now = performance.now();
    while (this.first && this.first.deadline <= now) {
      const call = this.first;
      const sent = !call.operation;
      this.fail(call, this.lateError(call.what, sent));
      if (!sent) continue;
      this.overdue.add(call);
      this.stalled = true;
    }
    this.timer =
      this.first && setTimeout(() => this.expire(), this.first.deadline - now);
  }
}
