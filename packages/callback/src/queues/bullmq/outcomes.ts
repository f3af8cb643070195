import {sleep} from '@loopwire/core/async';
import {codeOf} from '@loopwire/core/internal';
import type {Job} from 'bullmq';
import {DeliveryRecord} from '../../deliveries/record';
import {QueueConnection, RETRY_DELAY_MS} from './connection';
import {Parking} from './parking';

// A batch is small enough that other commands do not wait long behind it.
const PARKED_AT_ONCE = 32;

/** A job that this process has locked. The lock outlives the session that took it. */
export interface LockedJob {
  id: string;
  token: string;
  /** Is absent if this version cannot read the job, which is then only given up. */
  record?: DeliveryRecord;
}

/** Stores what became of the jobs that this process has locked. */
export class OutcomeWriter {
  private readonly toPark: {lock: LockedJob; done(): void}[] = [];

  constructor(
    private readonly connection: QueueConnection,
    private readonly parking: Parking,
  ) {}

  /**
   * Tries once, and returns BullMQ's answer to `fetchNext`. The attempts are
   * stored as the job's result, so that a success takes one write.
   */
  async complete(
    lock: LockedJob,
    fetchNext: boolean,
  ): Promise<unknown[] | undefined> {
    try {
      const next = await this.write(lock, job =>
        job.moveToCompleted(lock.record!.attempts, lock.token, fetchNext),
      );
      return Array.isArray(next) ? next : undefined;
    } catch (error) {
      if (!isJobLost(error)) throw error;
      const {JobPendingChildren} = this.connection.bull.ErrorCode;
      if (codeOf((error as Error).cause) !== JobPendingChildren)
        return undefined;
      // The job has a stray ticket: an instance crashed, or repeated a write,
      // while it was parking the job.
      await this.parking.removeTickets(lock.record!);
      return this.complete(lock, fetchNext);
    }
  }

  /** Stores a failed attempt. Returns whether the job has reached `status`. */
  async fail(lock: LockedJob, status: 'pending' | 'dead'): Promise<boolean> {
    const {retryAt = 0, error} = lock.record!.attempts.at(-1)!;
    // BullMQ lets anyone replace a job's data, so the lock is checked first.
    await this.persist(lock, async job => {
      const {lockDuration} = this.connection.settings;
      if (await job.extendLock(lock.token, lockDuration))
        await job.updateData(lock.record);
    });
    if (status === 'pending') return this.delay(lock, retryAt);
    return this.giveUp(lock, error?.message);
  }

  async giveUp(lock: LockedJob, reason?: string): Promise<boolean> {
    const error = Object.assign(new Error(reason), {stack: undefined});
    if (await this.persist(lock, job => job.moveToFailed(error, lock.token))) {
      return true;
    }
    // A write whose answer was lost may have stored it all the same.
    return this.write(lock, job => job.isFailed()).catch(() => false);
  }

  delay(lock: LockedJob, until: number): Promise<boolean> {
    return this.persist(lock, job => job.moveToDelayed(until, lock.token));
  }

  park(lock: LockedJob): Promise<void> {
    return new Promise(done => {
      if (this.toPark.push({lock, done}) === 1) void this.parkAll();
    });
  }

  private async parkAll(): Promise<void> {
    while (this.toPark.length > 0) {
      const batch = this.toPark.slice(0, PARKED_AT_ONCE);
      await this.retry(() =>
        this.parking.addTickets(batch.map(({lock}) => lock.record!)),
      );
      await Promise.all(batch.map(({lock}) => this.moveToParked(lock)));
      for (const {done} of this.toPark.splice(0, batch.length)) done();
    }
  }

  private moveToParked(lock: LockedJob): Promise<boolean> {
    return this.persist(lock, async job => {
      // This is false if a free slot has already taken the ticket away.
      if (await job.moveToWaitingChildren(lock.token)) return;
      await job.moveToWait(lock.token);
    });
  }

  private persist(
    lock: LockedJob,
    change: (job: Job) => Promise<unknown>,
  ): Promise<boolean> {
    return this.retry(() => this.write(lock, change));
  }

  private write<T>(
    {id}: LockedJob,
    change: (job: Job) => Promise<T>,
  ): Promise<T> {
    return this.connection.run(session => change(session.job(id)));
  }

  /** Tries until the write succeeds, the job is lost, or the connection is closed. */
  private async retry(write: () => Promise<unknown>): Promise<boolean> {
    const {connection} = this;
    const signal = connection.closed;
    while (!signal.aborted) {
      try {
        await write();
        return true;
      } catch (error) {
        if (isJobLost(error)) break;
        connection.reportError(error);
        await sleep(RETRY_DELAY_MS, {signal});
      }
    }
    return false;
  }
}

/** BullMQ's negative codes mean that the job is gone, moved, or locked by another. */
export function isJobLost(error: unknown): boolean {
  return Number(codeOf((error as Error).cause)) < 0;
}
