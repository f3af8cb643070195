import {withTimeout} from '@loopwire/core/async';
import type {Packet} from '../engines/types';
import {ignore} from '../errors';
import type {LogAudience} from '../service/types';
import {LogReader, messagesLost} from './reader';
import {Position, positionOf} from './rows';
import {LogTable} from './table';

const POLL_MS = 1000;
const SYNC_LIMIT_MS = 2000;
const MAX_HELD = 10_000;

/**
 * Delivers logged messages in the log's order. With several writers the broker
 * has another order, and then "after the last id that I saw" would skip or
 * repeat messages. So a packet that is out of turn only prompts a read.
 */
export class LogFollower {
  /**
   * A time stands in until the table has been read: when the subscriber joined,
   * or that of the first message from the broker if that is earlier.
   */
  private cursor: Position | Date = new Date();
  /** Packets that may be from another application's log. */
  private readonly held: (Position & {pass(): void})[] = [];
  private readonly timer: NodeJS.Timeout;
  private reading?: Promise<void>;
  private queued?: Promise<void>;
  private readAt = -Infinity;
  private closed = false;

  constructor(
    private readonly table: LogTable,
    private readonly reader: LogReader,
    private readonly audience: LogAudience,
    private readonly report: (error: unknown) => void,
  ) {
    // Finds what the broker lost, even when no later message comes.
    this.timer = setInterval(() => {
      if (!audience.isEmpty()) void this.catchUp();
    }, POLL_MS).unref();
  }

  receive(packet: Packet, pass: () => void): void {
    const place = positionOf(packet.id);
    const {cursor} = this;
    if (!place) return pass();
    if (cursor instanceof Date || place.epoch !== cursor.epoch) {
      if (this.held.length >= MAX_HELD) return pass();
      this.held.push({...place, pass});
    } else if (place.id <= cursor.id) {
      return;
    } else if (place.id === cursor.id + 1 && !this.reading) {
      this.cursor = place;
      return this.audience.deliver(packet);
    }
    void this.catchUp();
  }

  /** Moves to the end of the log, so that a new subscriber gets nothing older. */
  sync(): Promise<void> {
    return withTimeout(this.catchUp(), SYNC_LIMIT_MS, 'Reading').catch(ignore);
  }

  /** Waits for a query under way, as the datasource stops next. */
  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.timer);
    await this.reading;
  }

  /** One read at a time; callers meanwhile share the next. Never rejects. */
  private catchUp(): Promise<void> {
    if (this.closed) return Promise.resolve();
    if (this.reading) {
      return (this.queued ??= this.reading.then(() => {
        this.queued = undefined;
        return this.catchUp();
      }));
    }
    return (this.reading = this.read()
      .catch(error => {
        if (!this.closed) this.report(error);
      })
      .finally(() => (this.reading = undefined)));
  }

  private async read(): Promise<void> {
    const idle = this.audience.isEmpty();
    // Nothing was followed meanwhile, so the cursor may be far behind.
    if (idle && performance.now() - this.readAt > POLL_MS)
      this.cursor = new Date();
    const waiting = this.held.length;
    const head = await this.table.newest();
    if (!head) this.cursor = {epoch: '', id: 0};
    else if (idle && this.audience.isEmpty())
      this.cursor = {epoch: head.epoch, id: head.id};
    else await this.deliverUpTo(head);
    this.readAt = performance.now();
    for (const {epoch, pass} of this.held.splice(0, waiting)) {
      if (epoch !== head?.epoch && !this.closed) pass();
    }
  }

  /** What the broker has brought is due, whatever time its row has. */
  private async startAt(time: Date, head: Position): Promise<Position> {
    let {id} = await this.reader.positionAt(time, head);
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
    const wants = (topic: string): boolean => this.audience.wants(topic);
    for await (const page of this.reader.pages({after, upTo, wants})) {
      if (this.closed) return;
      if (page.incomplete) this.report(messagesLost());
      this.cursor = {epoch, id: page.end};
      for (const packet of page.packets) this.audience.deliver(packet);
    }
  }
}
