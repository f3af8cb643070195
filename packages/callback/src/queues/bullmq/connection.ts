import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Deadline, Mutex, Reconnector, untilAborted} from '@loopwire/core/async';
import {
  codeOf,
  driverError,
  FailureReporter,
  loadDriver,
} from '@loopwire/core/internal';
import type {Job, Queue, Worker} from 'bullmq';
import debugFactory from 'debug';
import {LRUCache} from 'lru-cache';
import {setMaxListeners} from 'node:events';
import {CallbackErrorCodes} from '../../errors';
import {QueueSettings} from '../types';
import {Backend, BullMQ, CreateBackend, postgres, redis} from './backends';

const debug = debugFactory('loopwire:callback:bullmq');

/** The pause after a command has failed. */
export const RETRY_DELAY_MS = 200;
// This is PostgreSQL's error code for a deadlock.
const DEADLOCK = '40P01';
// Without an answer, health is degraded after 3 s and the session ends after 10 s.
const SLOW_MS = 3000;
const SILENT_MS = 10_000;
// Nothing here reads BullMQ's stream of events.
const MAX_EVENTS = 100;
const MAX_SUBQUEUES = 256;

/** Keeps one working session with the queue's server, from `open` to `close`. */
export class QueueConnection {
  readonly bull = loadDriver<BullMQ>('bullmq', require);
  private readonly createBackend: CreateBackend;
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
    readonly settings: QueueSettings,
    private readonly report: FailureReporter,
  ) {
    // This loads the drivers, so that a missing one is an error at start.
    const backend = settings.url?.startsWith('postgres') ? postgres : redis;
    this.createBackend = backend(this.bull, settings);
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
    const deadline = new Deadline(SILENT_MS, () => fail(silence()));
    try {
      const backend = await untilAborted(
        this.createBackend(signal, fail),
        signal,
      );
      if (signal.aborted) return;
      const session = new Session(this, backend, signal, fail);
      await untilAborted(session.worker.waitUntilReady(), signal);
      if (signal.aborted) return;
      debug('connected');
      this.session = session;
      this.error = undefined;
    } finally {
      deadline.cancel();
    }
  }

  private onLost(error: LoopwireError): void {
    debug('disconnected: %s', error.message);
    this.session = undefined;
    this.error = error;
    if (this.isOpen) this.report(error);
  }
}

interface PendingCommand {
  reject(error: unknown): void;
  deadline: Deadline;
  slowAfter: number;
}

/**
 * BullMQ's objects on one set of sockets, which last until `signal` aborts.
 * BullMQ's own recovery differs between its back ends, and can wait for ever, so a
 * broken session is replaced and never repaired.
 */
export class Session {
  readonly worker: Worker;
  readonly queue: Queue;
  private readonly pending = new Set<PendingCommand>();
  private readonly subqueues = new LRUCache<string, Queue>({
    max: MAX_SUBQUEUES,
  });

  constructor(
    private readonly connection: QueueConnection,
    readonly backend: Backend,
    private readonly signal: AbortSignal,
    /** Tells the owner that the session is broken, so that it aborts `signal`. */
    readonly fail: (error: unknown) => void,
  ) {
    const {bull, settings} = connection;
    const {lockDuration, maxDelivered, maxDead} = settings;
    const {queueName, options, factory} = backend;
    // A worker without a processor fetches jobs only when it is asked to.
    this.worker = new bull.Worker(
      queueName,
      null,
      {
        ...options,
        lockDuration,
        stalledInterval: Math.ceil(lockDuration / 3),
        // A crash is no reason to give a delivery up.
        maxStalledCount: 2 ** 31 - 1,
        removeOnComplete: {count: maxDelivered},
        removeOnFail: {count: maxDead},
      },
      factory,
    ).on('error', fail) as Worker;
    this.queue = new bull.Queue(
      queueName,
      {...options, streams: {events: {maxLen: MAX_EVENTS}}},
      () => this.worker.getBackend(),
    ).on('error', fail) as Queue;
    signal.addEventListener('abort', () => this.destroy());
  }

  get isSlow(): boolean {
    return [...this.pending].some(it => it.deadline.elapsed >= it.slowAfter);
  }

  job(id: string, data: object = {}): Job {
    return new this.connection.bull.Job(this.worker, 'callback', data, {}, id);
  }

  /** Returns another BullMQ queue on the same sockets. It needs no closing. */
  subqueue(key: string): Queue {
    let queue = this.subqueues.get(key);
    if (!queue) {
      const {name, prefix} = this.backend.subqueue(key);
      const options = {...this.backend.options, prefix, skipMetasUpdate: true};
      const backend = this.worker.getBackend().forQueue(name, prefix);
      queue = new this.connection.bull.Queue(
        name,
        options,
        () => backend,
      ) as Queue;
      this.subqueues.set(key, queue);
    }
    return queue;
  }

  /**
   * Rejects when the session ends, which it does if `work` gets no answer.
   * `blocksFor` is how many seconds the command may block on the server by design.
   */
  run<T>(work: () => Promise<T>, blocksFor = 0): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.signal.aborted) return reject(this.signal.reason);
      const working = work();
      const blocking = blocksFor * 1000;
      const deadline = new Deadline(blocking + SILENT_MS, this.onSilence);
      const command = {reject, deadline, slowAfter: blocking + SLOW_MS};
      this.pending.add(command);
      working.then(resolve, reject).finally(() => {
        deadline.cancel();
        this.pending.delete(command);
      });
    });
  }

  private readonly onSilence = (): void => this.fail(silence());

  private destroy(): void {
    for (const {reject, deadline} of this.pending) {
      deadline.cancel();
      reject(this.signal.reason);
    }
    const backend = this.worker.getBackend();
    // On PostgreSQL, nothing else clears the timer of a pending `waitForJob`.
    backend.disconnectBlocking(false).catch(() => {});
    this.worker.close(true).catch(() => {});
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

function silence(): Error {
  return new Error('The server does not answer');
}

function unavailable(error: unknown): LoopwireError {
  const code = CallbackErrorCodes.QUEUE_UNAVAILABLE;
  return error instanceof LoopwireError
    ? error
    : driverError(code, 'The callback queue is unavailable', error);
}
