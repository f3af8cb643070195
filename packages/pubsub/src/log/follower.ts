import {Deferred, repeat, RetryLoop, waitAtMost} from '@loopwire/core/async';
import type {Packet} from '../engines/types';
import {ignore} from '../errors';
import type {LogSubscribers} from '../service/types';
import {messagesLost, positionAt, readPages} from './reader';
import {Position, positionOf} from './rows';
import {LogTable} from './table';

const POLL_MS = 1000;
const SYNC_LIMIT_MS = 2000;
const MAX_HELD = 10_000;

/**
 * Delivers logged messages in the log's order. With several writers the broker
 * has another order, and then "after the last id that I saw" would skip or
 * repeat messages. So a packet that is out of order only prompts a read.
 */
export class LogFollower {
  /**
   * The position of the last row that was delivered. Until the table has been
   * read, it is the time at which following began.
   */
  private cursor: Position | Date = new Date();
  /** These packets wait for a read to tell whether they are from this log. */
  private readonly held: (Position & {pass(): void})[] = [];
  private readonly loop = new RetryLoop({
    runBatch: () => this.catchUp(),
    onFailure: ignore,
  });
  private readonly stopPolling: () => Promise<void>;
  /** Resolves when a read that has not yet begun is over. `sync` calls share it. */
  private nextRead?: Deferred;
  private isReading = false;
  private lastReadAt = -Infinity;

  constructor(
    private readonly table: LogTable,
    private readonly subscribers: LogSubscribers,
    private readonly report: (error: unknown) => void,
  ) {
    // Polling finds what the broker lost, even when no later message comes.
    const poll = (): void => {
      if (!subscribers.isEmpty()) this.loop.wake();
    };
    this.stopPolling = repeat(POLL_MS, poll, {unref: true});
    this.loop.start();
  }

  receive(packet: Packet, pass: () => void): void {
    const position = positionOf(packet.id);
    const {cursor} = this;
    if (!position) return pass();
    if (cursor instanceof Date || position.epoch !== cursor.epoch) {
      if (this.held.length >= MAX_HELD) return pass();
      this.held.push({...position, pass});
    } else if (position.id <= cursor.id) {
      return;
    } else if (position.id === cursor.id + 1 && !this.isReading) {
      this.cursor = position;
      return this.subscribers.deliver(packet);
    }
    this.loop.wake();
  }

  /** Moves to the end of the log, so that a new subscriber gets nothing older. */
  async sync(): Promise<void> {
    const {promise} = (this.nextRead ??= new Deferred());
    this.loop.wake();
    await waitAtMost(promise, SYNC_LIMIT_MS);
  }

  /** Waits for a query under way, because the datasource stops next. */
  async close(): Promise<void> {
    this.loop.stop();
    this.nextRead?.resolve();
    await Promise.all([this.stopPolling(), this.loop.whenIdle()]);
  }

  /** Only reports a failure, because the next poll or packet tries again. */
  private async catchUp(): Promise<void> {
    const {nextRead} = this;
    this.nextRead = undefined;
    this.isReading = true;
    await this.read().catch(error => {
      if (this.loop.isStarted) this.report(error);
    });
    this.isReading = false;
    nextRead?.resolve();
  }

  private async read(): Promise<void> {
    const idle = this.subscribers.isEmpty();
    // Without subscribers nothing was read, so the cursor may be far behind.
    if (idle && performance.now() - this.lastReadAt > POLL_MS)
      this.cursor = new Date();
    const waiting = this.held.length;
    const head = await this.table.newest();
    if (!head) this.cursor = {epoch: '', id: 0};
    else if (idle && this.subscribers.isEmpty())
      this.cursor = {epoch: head.epoch, id: head.id};
    else await this.deliverUpTo(head);
    this.lastReadAt = performance.now();
    for (const {epoch, pass} of this.held.splice(0, waiting)) {
      if (epoch !== head?.epoch && this.loop.isStarted) pass();
    }
  }

  /** Starts at `time`, or earlier if the broker has brought an older row. */
  private async startAt(time: Date, head: Position): Promise<Position> {
    let {id} = await positionAt(this.table, time, head);
    for (const heard of this.held) {
      if (heard.epoch === head.epoch) id = Math.min(id, heard.id - 1);
    }
    return {epoch: head.epoch, id};
  }

  private async deliverUpTo(head: Position): Promise<void> {
    const {epoch, id: upTo} = head;
    let after = this.cursor;
    if (after instanceof Date) after = await this.startAt(after, head);
    else if (after.epoch !== epoch) after = {epoch, id: 0};
    this.cursor = after;
    const wants = (topic: string): boolean => this.subscribers.wants(topic);
    const pages = readPages(this.table, {after, upTo, wants}, this.report);
    for await (const page of pages) {
      if (!this.loop.isStarted) return;
      if (page.incomplete) this.report(messagesLost());
      this.cursor = {epoch, id: page.end};
      for (const packet of page.packets) this.subscribers.deliver(packet);
    }
  }
}
