import {PendingWork, RetryLoop, sleep} from '@loopwire/core/async';
import {messageOf} from '@loopwire/core/internal';
import type {JobJson} from 'bullmq';
import {randomUUID} from 'node:crypto';
import {
  DeliveryRecord,
  isRecord,
  originOfRecord,
  sendingOrder,
} from '../../deliveries/record';
import {callbackError} from '../../errors';
import {Consumer, Lease} from '../types';
import {QueueConnection, RETRY_DELAY_MS, Session} from './connection';
import {LockedJob, OutcomeWriter} from './outcomes';
import {Parking} from './parking';

const ROUND_SIZE = 32;
/** The longest wait for the server to announce a job, before asking anyway. */
const MAX_BLOCK_SECONDS = 5;

/** What BullMQ answers when it is asked for the next job. */
type Next = [job?: JobJson, id?: string, limitedFor?: number, dueAt?: number];

/**
 * Takes jobs from BullMQ, and lends them to the service. It fetches in rounds and
 * sorts each round's jobs, so that they are lent in the order sent even when the
 * answers cross. Completing a job fetches the next in the same command.
 */
export class JobConsumer {
  private readonly outcomes: OutcomeWriter;
  private readonly locks = new Set<LockedJob>();
  /** Delivered jobs that the next round marks completed, and then calls `done`. */
  private readonly completions: [job: LockedJob, done: () => void][] = [];
  private readonly name = randomUUID();
  private readonly pendingWork = new PendingWork();
  private tokens = 0;
  /** How many jobs to ask for: none while the queue is empty. */
  private demand = 1;
  private isWaitingForJob = false;
  /** Whether a wait for a job has ended since the last round fetched. */
  private mayHaveJob = false;
  private isPaused = false;
  private readonly loop: RetryLoop = new RetryLoop({
    runBatch: () => this.runRound(),
    onFailure: error => {
      this.demand = 1;
      this.connection.reportError(error);
      return RETRY_DELAY_MS;
    },
  });

  constructor(
    private readonly connection: QueueConnection,
    parking: Parking,
    private readonly consumer: Consumer,
  ) {
    this.outcomes = new OutcomeWriter(connection, parking);
    this.loop.start();
    this.loop.wake();
  }

  /** Why jobs cannot be taken, while they cannot. */
  get problem(): string | undefined {
    return this.loop.failures > 0 ? messageOf(this.loop.lastError) : undefined;
  }

  /** Takes no more jobs, and resolves when those that it has are settled. */
  async pause(): Promise<void> {
    this.isPaused = true;
    await this.pendingWork.drain();
  }

  /** Completions that are not stored yet are given up, so their jobs run again. */
  stop(): void {
    this.isPaused = true;
    this.loop.stop();
    void this.loop.whenIdle().then(() => {
      for (const [, done] of this.completions.splice(0)) done();
    });
  }

  /** Keeps this process's locks, and frees those that others have let lapse. */
  async renewLocks({worker}: Session): Promise<void> {
    const locks = [...this.locks];
    const backend = worker.getBackend();
    if (locks.length > 0) {
      await backend.extendLocks(
        locks.map(({id}) => id),
        locks.map(({token}) => token),
        this.connection.settings.lockDuration,
      );
    }
    await backend.moveStalledJobsToWait();
  }

  private async runRound(): Promise<void> {
    // Let completions that arrive together share the round.
    await Promise.resolve();
    // Hold at most `maxActive` running jobs, plus as many that wait for a slot.
    const room = 2 * this.connection.settings.maxActive - this.locks.size;
    const roomInRound = Math.max(1, ROUND_SIZE - this.completions.length);
    if (this.mayHaveJob) this.demand ||= 1;
    const count = this.isPaused ? 0 : Math.min(this.demand, room, roomInRound);
    if (count > 0) this.mayHaveJob = false;
    else if (this.completions.length === 0) return;

    this.pendingWork.begin();
    const answers = await Promise.allSettled([
      ...this.completions.splice(0).map(each => this.complete(...each)),
      ...Array.from({length: count}, () => this.fetch()),
    ]);
    const jobs = answers.flatMap(answer =>
      answer.status === 'fulfilled' && answer.value ? [answer.value] : [],
    );
    this.demand &&= Math.min(this.demand + jobs.length, ROUND_SIZE);
    jobs.sort((a, b) => sendingOrder(a.record, b.record));
    for (const job of jobs) void this.lend(job);
    this.pendingWork.end();

    for (const answer of answers) {
      if (answer.status === 'rejected') throw answer.reason;
    }
    this.loop.wake();
  }

  private async fetch(): Promise<LockedJob | undefined> {
    const token = `${this.name}:${this.tokens++}`;
    const next = await this.connection.run(({worker}) =>
      worker.getBackend().moveToActive(token),
    );
    return this.read(next as Next, token);
  }

  private async complete(
    job: LockedJob,
    done: () => void,
  ): Promise<LockedJob | undefined> {
    try {
      const next = await this.outcomes.complete(job, !this.isPaused);
      this.locks.delete(job);
      done();
      return next && this.read(next as Next, job.token);
    } catch (error) {
      this.completions.push([job, done]);
      throw error;
    }
  }

  private read([job, id, , dueAt]: Next, token: string): LockedJob | undefined {
    if (job && id) return {id, token, record: parse(job.data)};
    this.demand = 0;
    if (!this.isWaitingForJob && !this.isPaused) void this.waitForJob(dueAt);
    return undefined;
  }

  // This only waits, and locks no job, so `pause` need not cancel it.
  private async waitForJob(dueAt?: number): Promise<void> {
    const dueIn = dueAt ? (dueAt - Date.now()) / 1000 : MAX_BLOCK_SECONDS;
    const seconds = Math.min(Math.max(dueIn, 0.002), MAX_BLOCK_SECONDS);
    this.isWaitingForJob = true;
    try {
      await this.connection.run(
        ({worker}) => worker.getBackend().waitForJob(seconds),
        seconds,
      );
    } catch (error) {
      this.connection.reportError(error);
      await sleep(RETRY_DELAY_MS, {signal: this.connection.closed});
    }
    this.isWaitingForJob = false;
    this.mayHaveJob = true;
    this.loop.wake();
  }

  private async lend(job: LockedJob): Promise<void> {
    this.pendingWork.begin();
    this.locks.add(job);
    const {outcomes, consumer} = this;
    const {record} = job;
    if (record) {
      const lease: Lease = {
        record,
        putBack: async () => void (await outcomes.delay(job, 0)),
        park: () => outcomes.park(job),
        settle: status =>
          status === 'delivered'
            ? this.completeInRound(job)
            : outcomes.fail(job, status),
      };
      await consumer.take(lease, originOfRecord(record));
    } else {
      // The job stays among the dead, for a version that can read it.
      const message = `The queued delivery ${job.id} has a format that this version cannot read`;
      await outcomes.giveUp(job, message);
      this.connection.reportError(callbackError('UNREADABLE', message));
    }
    this.locks.delete(job);
    this.pendingWork.end();
    this.loop.wake();
  }

  private completeInRound(job: LockedJob): Promise<boolean> {
    return new Promise(resolve => {
      if (!this.loop.isStarted) return resolve(false);
      this.completions.push([job, () => resolve(true)]);
      this.loop.wake();
    });
  }
}

function parse(json: string): DeliveryRecord | undefined {
  try {
    const data: unknown = JSON.parse(json);
    return isRecord(data) ? data : undefined;
  } catch {
    return undefined;
  }
}
