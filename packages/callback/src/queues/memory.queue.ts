import {PendingWork, startTimer, Timer} from '@loopwire/core/async';
import {LRUCache} from 'lru-cache';
import {DeliveryRecord} from '../deliveries/record';
import {DeliveryStatus} from '../deliveries/types';
import {MemoryBudget, Reservation} from './budget';
import {
  Consumer,
  DeliveryQueue,
  Lease,
  ListedDelivery,
  QueueSettings,
} from './types';

interface Pending {
  record: DeliveryRecord;
  reservation: Reservation;
  dueAt: number;
  timer?: Timer;
}

type History = LRUCache<string, DeliveryRecord>;

/**
 * The in-process queue, which keeps its deliveries from a close to the next open.
 * It parks nothing: deliveries for a busy origin wait in the consumer.
 */
export class MemoryQueue implements DeliveryQueue {
  readonly budget: MemoryBudget;
  private readonly pending = new Set<Pending>();
  private readonly finished: {delivered?: History; dead?: History};
  private readonly leases = new PendingWork();
  private consumer?: Consumer;

  constructor(settings: QueueSettings) {
    this.budget = new MemoryBudget(settings);
    this.finished = {
      delivered: createHistory(settings.maxDelivered, settings.maxBytes),
      dead: createHistory(settings.maxDead, settings.maxBytes),
    };
  }

  get size(): number {
    return this.pending.size;
  }

  records(): DeliveryRecord[] {
    return Array.from(this.pending, ({record}) => record);
  }

  async open(consumer: Consumer): Promise<void> {
    this.consumer = consumer;
    this.pending.forEach(item => this.schedule(item));
  }

  /** Throws when full. */
  put(record: DeliveryRecord): Promise<void> {
    const item = {record, reservation: this.budget.take(record), dueAt: 0};
    this.pending.add(item);
    this.offer(item);
    return Promise.resolve();
  }

  async list(
    statuses: DeliveryStatus[],
    offset: number,
    limit: number,
  ): Promise<ListedDelivery[]> {
    const recordsOf = (status: DeliveryStatus): DeliveryRecord[] =>
      status === 'pending'
        ? this.records().reverse()
        : [...(this.finished[status]?.values() ?? [])];
    return statuses
      .flatMap(status => recordsOf(status).map(record => ({record, status})))
      .slice(offset, offset + limit);
  }

  async revive(id: string): Promise<boolean> {
    const record = this.finished.dead?.peek(id);
    if (!record) return false;
    const added = this.put(record);
    this.finished.dead?.delete(id);
    await added;
    return true;
  }

  async pause(): Promise<void> {
    this.consumer = undefined;
    this.pending.forEach(({timer}) => clearTimeout(timer));
    await this.leases.drain();
  }

  async close(): Promise<void> {
    void this.pause();
  }

  private schedule(item: Pending): void {
    if (!this.consumer) return;
    const delay = Math.max(0, item.dueAt - Date.now());
    item.timer = startTimer(delay, () => this.offer(item));
  }

  private offer(item: Pending): void {
    if (!this.consumer) return;
    this.leases.begin();
    const lease: Lease = {
      record: item.record,
      origin: item.reservation.origin,
      settle: async status => this.settle(item, status),
      putBack: async () => this.schedule(item),
    };
    void this.consumer.take(lease).then(this.leases.end);
  }

  private settle(item: Pending, status: DeliveryStatus): true {
    const {record, reservation} = item;
    if (status === 'pending') {
      item.dueAt = record.attempts.at(-1)?.retryAt ?? 0;
      this.schedule(item);
    } else {
      this.pending.delete(item);
      this.budget.release(reservation);
      this.finished[status]?.set(record.id, record, {size: reservation.size});
    }
    return true;
  }
}

function createHistory(max: number, maxSize: number): History | undefined {
  if (max === 0) return undefined;
  return new LRUCache({max, maxSize});
}
