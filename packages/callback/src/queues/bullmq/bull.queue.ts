import {repeat} from '@loopwire/core/async';
import {FailureReporter} from '@loopwire/core/internal';
import type {BulkJobOptions, Job, JobType, Queue} from 'bullmq';
import {
  Delivery,
  DeliveryRecord,
  DeliveryStatus,
  isRecord,
  originOfRecord,
  toDelivery,
} from '../../deliveries/record';
import {Consumer, DeliveryQueue, Page, QueueSettings} from '../types';
import {QueueConnection} from './connection';
import {JobConsumer} from './job-consumer';
import {isJobLost} from './outcomes';
import {Parking} from './parking';

const JOB_TYPES: Record<DeliveryStatus, JobType[]> = {
  pending: ['waiting', 'prioritized', 'active', 'delayed', 'waiting-children'],
  delivered: ['completed'],
  dead: ['failed'],
};

/** The queue that instances share: BullMQ, on Redis or PostgreSQL. */
export class BullQueue implements DeliveryQueue {
  private connection: QueueConnection;
  private consumer: Consumer;
  private parking: Parking;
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

  /** While this is false, `add` sends nothing. */
  get connected(): boolean {
    return !this.connection.error;
  }

  async open(consumer: Consumer): Promise<void> {
    const connection = new QueueConnection(this.settings, this.report);
    this.connection = connection;
    await connection.open();
    this.parking = new Parking(connection, consumer);
    const jobs = new JobConsumer(connection, this.parking, consumer);
    this.consumer = consumer;
    this.jobs = jobs;
    // These run apart, so that slow upkeep never delays the renewal of a lock.
    void this.keepRunning(() =>
      connection.runExclusive(session => jobs.renewLocks(session)),
    );
    void this.keepRunning(async () => {
      this.pausedOnServer = await connection.run(({queue}) => queue.isPaused());
      await this.parking.refresh();
    });
  }

  /** Resolves once the server has them all. Adding one again changes nothing. */
  async add(records: DeliveryRecord[]): Promise<void> {
    const {consumer, parking} = this;
    const parked: DeliveryRecord[] = [];
    const jobs: Parameters<Queue['addBulk']>[0] = [];
    const counts = new Map<string, number>();
    for (const data of records) {
      const origin = originOfRecord(data);
      const busy = consumer.isBusy(origin);
      const hasParked = parking.has(origin);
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
    if (parked.length > 0) await parking.add(parked);
  }

  unpark(origin: string, count: number): Promise<number> {
    return this.parking.unpark(origin, count);
  }

  list(page: Page): Promise<Delivery[]> {
    return this.connection.run(({queue}) => readPage(queue, page));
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
  {statuses, offset, limit}: Page,
): Promise<Delivery[]> {
  const counts = await queue.getJobCounts(
    ...statuses.flatMap(status => JOB_TYPES[status]),
  );
  // The page is keyed by id, since a job may change state between two reads.
  const page = new Map<string, Delivery>();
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
          if (record) page.set(record.id, toDelivery(record, status));
        }
      }
      skip = Math.max(0, skip - counts[type]);
    }
  }
  return [...page.values()].slice(0, limit);
}

// A delivered job has its attempts in its result: see `OutcomeWriter.complete`.
function recordOf({data, returnvalue}: Job): DeliveryRecord | undefined {
  if (!isRecord(data)) return undefined;
  return Array.isArray(returnvalue) ? {...data, attempts: returnvalue} : data;
}
