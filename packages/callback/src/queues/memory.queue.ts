import {PendingWork, startTimer, Timer} from '@loopwire/core/async';
import {LRUCache} from 'lru-cache';
import {
  Delivery,
  DeliveryRecord,
  DeliveryStatus,
  toDelivery,
} from '../deliveries/record';
import {MemoryBudget} from './budget';
import {Consumer, DeliveryQueue, Lease, Page, QueueSettings} from './types';

type History = LRUCache<string, DeliveryRecord>;

/**
 * The in-process queue, which keeps its deliveries from a close to the next open.
 * It parks nothing: deliveries for a busy origin wait for a slot in memory.
 */
export class MemoryQueue implements DeliveryQueue {
  private readonly finished: {delivered?: History; dead?: History};
  private readonly timers = new Set<Timer>();
  private readonly leases = new PendingWork();
  private consumer?: Consumer;

  constructor(
    {maxDelivered, maxDead, maxBytes}: QueueSettings,
    private readonly budget: MemoryBudget,
  ) {
    const history = (max: number): History | undefined =>
      max > 0 ? new LRUCache({max, maxSize: maxBytes}) : undefined;
    this.finished = {delivered: history(maxDelivered), dead: history(maxDead)};
  }

  async open(consumer: Consumer): Promise<void> {
    this.consumer = consumer;
    for (const record of this.budget.held.keys()) this.schedule(record);
  }

  put(record: DeliveryRecord): Promise<void> {
    this.budget.take(record);
    void this.offer(record);
    return Promise.resolve();
  }

  async list({statuses, offset, limit}: Page): Promise<Delivery[]> {
    const recordsOf = (status: DeliveryStatus): DeliveryRecord[] =>
      status === 'pending'
        ? [...this.budget.held.keys()].reverse()
        : [...(this.finished[status]?.values() ?? [])];
    return statuses
      .flatMap(status => recordsOf(status).map(record => ({record, status})))
      .slice(offset, offset + limit)
      .map(({record, status}) => toDelivery(record, status));
  }

  async revive(id: string): Promise<boolean> {
    const record = this.finished.dead?.peek(id);
    if (!record) return false;
    void this.put(record);
    return this.finished.dead!.delete(id);
  }

  async pause(): Promise<void> {
    this.consumer = undefined;
    this.timers.forEach(clearTimeout);
    this.timers.clear();
    await this.leases.drain();
  }

  async close(): Promise<void> {
    void this.pause();
  }

  private schedule(record: DeliveryRecord): void {
    if (!this.consumer) return;
    const dueAt = record.attempts.at(-1)?.retryAt ?? 0;
    const timer = startTimer(Math.max(0, dueAt - Date.now()), () => {
      this.timers.delete(timer);
      void this.offer(record);
    });
    this.timers.add(timer);
  }

  private async offer(record: DeliveryRecord): Promise<void> {
    if (!this.consumer) return;
    this.leases.begin();
    const lease: Lease = {
      record,
      settle: async status => this.settle(record, status),
      putBack: async () => this.schedule(record),
    };
    await this.consumer.take(lease, this.budget.held.get(record)!.origin);
    this.leases.end();
  }

  private settle(record: DeliveryRecord, status: DeliveryStatus): true {
    if (status === 'pending') this.schedule(record);
    else {
      const {size} = this.budget.release(record);
      this.finished[status]?.set(record.id, record, {size});
    }
    return true;
  }
}
