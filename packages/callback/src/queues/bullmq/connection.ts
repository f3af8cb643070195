import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Mutex, Reconnector} from '@loopwire/core/async';
import {
  codeOf,
  driverError,
  FailureReporter,
  loadDriver,
} from '@loopwire/core/internal';
import debugFactory from 'debug';
import {setMaxListeners} from 'node:events';
import {CallbackErrorCodes} from '../../errors';
import {Settings} from '../../service/options';
import {backendFor, BullMQ, CreateBackend} from './backends';
import {Session} from './session';

const debug = debugFactory('loopwire:callback:bullmq');

/** The pause after a command has failed. */
export const RETRY_DELAY_MS = 200;
// This is PostgreSQL's error code for a deadlock.
const DEADLOCK = '40P01';

/** Keeps one working session with the queue's server, from `open` to `close`. */
export class QueueConnection {
  readonly bull = loadDriver<BullMQ>('bullmq', require);
  readonly createBackend: CreateBackend;
  /** Why there is no session, while there is none. */
  error?: LoopwireError;
  private session?: Session;
  private isOpen = false;
  private readonly closer = new AbortController();
  private readonly bulkWrites = new Mutex();
  private readonly reconnector = new Reconnector({
    firstDelay: 50,
    maxDelay: 1000,
    connect: signal => this.connect(signal),
    onLost: error => this.onLost(unavailable(error)),
  });

  constructor(
    readonly settings: Settings,
    private readonly report: FailureReporter,
  ) {
    this.createBackend = backendFor(this.bull, settings);
    setMaxListeners(0, this.closed);
  }

  /** Aborts at `close`. */
  get closed(): AbortSignal {
    return this.closer.signal;
  }

  get problem(): string | undefined {
    if (!this.session) {
      return this.error?.message ?? 'The callback queue is connecting';
    }
    return this.session.isSlow
      ? 'The callback queue is slow to answer'
      : undefined;
  }

  /** Waits for the first attempt. Rejects only if the server refuses the account. */
  async open(): Promise<void> {
    await this.reconnector.connect();
    this.isOpen = true;
    if (!this.error) return;
    if (!isRefusal(this.error)) return this.report(this.error);
    this.close();
    throw this.error;
  }

  /** Rejects at once while there is no session. */
  async run<T>(
    work: (session: Session) => Promise<T>,
    blocksFor?: number,
  ): Promise<T> {
    const session = this.session;
    if (!session) throw this.error;
    try {
      return await session.run(() => work(session), blocksFor);
    } catch (error) {
      // After a failover the old primary still answers, but never takes a write.
      if (/^READONLY|read-only/.test((error as Error).message)) {
        session.fail(error);
      }
      throw unavailable(error);
    }
  }

  /**
   * Runs a write to many active jobs. On PostgreSQL such writes lock rows in no
   * fixed order, so they take turns, and one that deadlocks with another
   * instance's is repeated once.
   */
  runExclusive(work: (session: Session) => Promise<void>): Promise<void> {
    return this.bulkWrites.run(() =>
      this.run(work).catch(error => {
        if (codeOf(error.cause) !== DEADLOCK) throw error;
        return this.run(work);
      }),
    );
  }

  /** Skips the error of a lost session, which `onLost` has already reported. */
  reportError(error: unknown): void {
    if (error !== this.error && !this.closed.aborted) this.report(error);
  }

  close(): void {
    this.isOpen = false;
    this.closer.abort();
    // Losing the session first gives its pending commands this error.
    const error = new LoopwireError(
      ErrorCodes.CLOSED,
      'The callback queue is closed',
    );
    this.reconnector.lose(this.reconnector.signal, error);
    this.reconnector.stop();
  }

  private async connect(signal: AbortSignal): Promise<void> {
    const fail = (error: unknown): void =>
      this.reconnector.lose(signal, unavailable(error));
    const session = new Session(this, signal, fail);
    await session.run(() => session.worker.waitUntilReady());
    if (signal.aborted) return;
    debug('connected');
    this.session = session;
    this.error = undefined;
  }

  private onLost(error: LoopwireError): void {
    debug('disconnected: %s', error.message);
    this.session = undefined;
    this.error = error;
    if (this.isOpen) this.report(error);
  }
}

/** Whether the server refused the account or database, which no retry will mend. */
function isRefusal(error: Error): boolean {
  const cause = error.cause as Error | undefined;
  return (
    /^(?:28...|3D000|42501)$/.test(String(codeOf(cause))) ||
    /^(?:WRONGPASS|NOAUTH|NOPERM|SASL)/.test(cause?.message ?? '')
  );
}

function unavailable(error: unknown): LoopwireError {
  const code = CallbackErrorCodes.QUEUE_UNAVAILABLE;
  return error instanceof LoopwireError
    ? error
    : driverError(code, 'The callback queue is unavailable', error);
}
