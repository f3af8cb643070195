import {Deadline} from '@loopwire/core/async';
import type {Job, Queue, Worker} from 'bullmq';
import {LRUCache} from 'lru-cache';
import {Backend} from './backends';
import {QueueConnection} from './connection';

// A command that is unanswered for this long degrades health, or ends the session.
const SLOW_MS = 3000;
const SILENT_MS = 10_000;
// Nothing here reads BullMQ's stream of events.
const MAX_EVENTS = 100;
const MAX_SUBQUEUES = 256;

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
  readonly backend: Backend;
  private readonly pending = new Set<PendingCommand>();
  private readonly subqueues = new LRUCache<string, Queue>({
    max: MAX_SUBQUEUES,
  });

  constructor(
    private readonly connection: QueueConnection,
    private readonly signal: AbortSignal,
    /** Tells the owner that the session is broken, so that it aborts `signal`. */
    readonly fail: (error: unknown) => void,
  ) {
    const {bull, settings} = connection;
    const {lockDuration, maxDelivered, maxDead} = settings;
    this.backend = connection.createBackend(fail);
    const {queueName, options, factory} = this.backend;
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

  private readonly onSilence = (): void =>
    this.fail(new Error('The server does not answer'));

  private destroy(): void {
    for (const {reject, deadline} of this.pending) {
      deadline.cancel();
      reject(this.signal.reason);
    }
    const backend = this.worker.getBackend();
    // On PostgreSQL, nothing else clears the timer of a pending `waitForJob`.
    backend.disconnectBlocking(false).catch(() => {});
    this.worker.close(true).catch(() => {});
    this.backend.destroy();
  }
}
