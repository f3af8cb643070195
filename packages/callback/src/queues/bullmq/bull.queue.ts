import {repeat} from '@loopwire/core/async';
import {FailureReporter} from '@loopwire/core/internal';
import type {BulkJobOptions, Job, JobType, Queue} from 'bullmq';
import {
  DeliveryRecord,
  isRecord,
  originOfRecord,
} from '../../deliveries/record';
import {DeliveryStatus} from '../../deliveries/types';
import {Consumer, ListedDelivery, QueueSettings, SharedQueue} from '../types';
import {QueueConnection} from './connection';
import {JobConsumer} from './job-consumer';
import {isJobLost, OutcomeWriter} from './outcomes';
import {Parking} from './parking';

const JOB_TYPES: Record<DeliveryStatus, JobType[]> = {
  pending: ['waiting', 'prioritized', 'active', 'delayed', 'waiting-children'],
  delivered: ['completed'],
  dead: ['failed'],
};

/** The queue that instances share: BullMQ, on Redis or PostgreSQL. */
export class BullQueue implements SharedQueue {
  private connection: QueueConnection;
  private parking: Parking;
  private consumer: Consumer;
  private jobs?: JobConsumer;
  private pausedOnServer = false;

  constructor(
    private readonly settings: QueueSettings,
    private readonly report: FailureReporter,
  ) {}

  get problem(): string | undefined {
    if (this.pausedOnServer) return 'The callback queue is paused in BullMQ';
    return this.connection?.problem ?? this.jobs?.problem;
  }

  get connected(): boolean {
    return !this.connection.error;
  }

  async open(consumer: Consumer): Promise<void> {
    const connection = new QueueConnection(this.settings, this.report);
    this.connection = connection;
    await connection.open();
    this.consumer = consumer;
    const parking = (this.parking = new Parking(connection, origin =>
      consumer.onParked(origin),
    ));
    const outcomes = new OutcomeWriter(connection, parking);
    const jobs = (this.jobs = new JobConsumer(connection, outcomes, consumer));
    // These run apart, so that slow upkeep never delays the renewal of a lock.
    void this.keepRunning(() =>
      connection.runExclusive(session => jobs.renewLocks(session)),
    );
    void this.keepRunning(async () => {
      this.pausedOnServer = await connection.run(({queue}) => queue.isPaused());
      await parking.refresh();
    });
  }

  async add(records: DeliveryRecord[]): Promise<void> {
    const parked: DeliveryRecord[] = [];
    const jobs: {name: string; data: DeliveryRecord; opts: BulkJobOptions}[] =
      [];
    const counts = new Map<string, number>();
    for (const data of records) {
      const origin = originOfRecord(data);
      const busy = this.consumer.isBusy(origin);
      const hasParked = this.parking.has(origin);
      if (busy && hasParked) {
        parked.push(data);
        continue;
      }
      const count = (counts.get(origin) ?? 0) + 1;
      counts.set(origin, count);
      const waits = busy || hasParked || count > this.settings.concurrency;
      const opts: BulkJobOptions = {jobId: data.id};
      // BullMQ serves jobs without a priority first, so a burst that is not parked
      // yet delays no other origin. Topics get none, to keep their order.
      if (waits && data.transport === 'webhook') opts.priority = 1;
      jobs.push({name: 'callback', data, opts});
    }
    if (jobs.length > 0)
      await this.connection.run(({queue}) => queue.addBulk(jobs));
    if (parked.length > 0) await this.parking.add(parked);
  }

  unpark(origin: string, count: number): Promise<number> {
    return this.parking.release(origin, count).catch(error => {
      this.connection.reportError(error);
      return 0;
    });
  }

  list(
    statuses: DeliveryStatus[],
    offset: number,
    limit: number,
  ): Promise<ListedDelivery[]> {
    return this.connection.run(({queue}) =>
      readPage(queue, statuses, offset, limit),
    );
  }

  async revive(id: string): Promise<boolean> {
    try {
      return await this.connection.run(async ({queue}) => {
        const job = await queue.getJob(id);
        await job?.retry('failed');
        return job !== undefined;
      });
    } catch (error) {
      if (isJobLost(error)) return false;
      throw error;
    }
  }

  async pause(): Promise<void> {
    await this.jobs?.pause();
  }

  async close(): Promise<void> {
    this.jobs?.stop();
    this.connection?.close();
  }

  /** Runs `work` at once, and then regularly until the connection closes. */
  private async keepRunning(work: () => Promise<void>): Promise<void> {
    const {connection, settings} = this;
    const task = (): Promise<void> =>
      work().catch(error => connection.reportError(error));
    await task();
    const interval = Math.min(settings.lockDuration / 4, 1000);
    repeat(interval, task, {signal: connection.closed});
  }
}

async function readPage(
  queue: Queue,
  statuses: DeliveryStatus[],
  offset: number,
  limit: number,
): Promise<ListedDelivery[]> {
  const counts = await queue.getJobCounts(
    ...statuses.flatMap(status => JOB_TYPES[status]),
  );
  // The page is keyed by id, since a job may change state between two reads.
  const page = new Map<string, ListedDelivery>();
  let skip = offset;
  for (const status of statuses) {
    const types = JOB_TYPES[status];
    // Read twice, since a job that falls due moves to a list already read.
    const twice = status === 'pending' && skip === 0;
    for (const type of twice ? [...types, ...types] : types) {
      const wanted = limit - page.size;
      // The counts may be out of date, so they are used only for skipping.
      if (wanted > 0 && (skip === 0 || skip < counts[type])) {
        for (const job of await queue.getJobs(type, skip, skip + wanted - 1)) {
          const record = recordOf(job);
          if (record) page.set(record.id, {record, status});
        }
      }
      skip = Math.max(0, skip - counts[type]);
    }
  }
  return [...page.values()].slice(0, limit);
}

function recordOf({data, returnvalue}: Job): DeliveryRecord | undefined {
  if (!isRecord(data)) return undefined;
  return Array.isArray(returnvalue) ? {...data, attempts: returnvalue} : data;
}
