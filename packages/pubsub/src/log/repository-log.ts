import {repeat} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import type {Packet} from '../engines/types';
import {ignore, pubSubError} from '../errors';
import type {LogSubscribers, MessageLog} from '../service/types';
import {LogFollower} from './follower';
import {messagesLost, positionAt, readPages} from './reader';
import {positionOf} from './rows';
import {LogTable} from './table';
import type {EventLogRepositoryLike} from './types';
import {LogWriter} from './writer';

const MIN_TRIM_MS = 100;
const MAX_TRIM_MS = 60_000;
const ROWS_PER_TRIM = 10_000;

/** Keeps the service's messages in a repository of `EventLog`. */
export class RepositoryLog implements MessageLog {
  private readonly table: LogTable;
  private readonly writer: LogWriter;
  private report: (error: unknown) => void = ignore;
  private follower?: LogFollower;
  private stopTrimming?: () => Promise<void>;

  /** `retention` and `timeout` are in milliseconds. */
  constructor(
    repository: () => Promise<EventLogRepositoryLike>,
    private readonly retention: number,
    timeout: number,
  ) {
    this.table = new LogTable(repository, timeout);
    this.writer = new LogWriter(this.table, timeout);
  }

  start(report: (error: unknown) => void, subscribers: LogSubscribers): void {
    if (this.follower) return;
    this.report = report;
    this.follower = new LogFollower(this.table, subscribers, report);
    if (this.retention === 0) return;
    const interval = Math.min(
      Math.max(this.retention, MIN_TRIM_MS),
      MAX_TRIM_MS,
    );
    const trim = (): Promise<void> => this.trim().catch(report);
    this.stopTrimming = repeat(interval, trim, {unref: true});
  }

  async close(): Promise<void> {
    const {follower} = this;
    this.follower = undefined;
    await Promise.all([follower?.close(), this.stopTrimming?.()]);
  }

  append(packet: Packet): Promise<string> {
    return this.writer.append(packet);
  }

  /** Yields what follows `since`, up to the row that is newest now. */
  async *read(
    since: string | Date,
    wants: (topic: string) => boolean = () => true,
  ): AsyncIterable<Packet> {
    const {table, retention, report} = this;
    const expired = (problem: string): Error => {
      const text = since instanceof Date ? since.toISOString() : show(since);
      return pubSubError('SINCE_EXPIRED', `since: ${text} ${problem}`);
    };
    const head = await table.newest();
    if (!head && since instanceof Date) return;
    const after =
      typeof since === 'string'
        ? positionOf(since)
        : await positionAt(table, since, head!);
    if (!head || after?.epoch !== head.epoch || after.id > head.id) {
      throw expired('is not from this event log');
    }
    if (after.id === head.id) return;
    const first = await table.oldest({id: {gt: after.id}});
    // A row past the retention may still be there, until the next trim.
    const keptFrom = retention > 0 ? Date.now() - retention : -Infinity;
    if (first?.id !== after.id + 1 || +first.createdAt < keptFrom) {
      throw expired('is from before the retention of the event log');
    }
    const range = {after, upTo: head.id, wants};
    for await (const page of readPages(table, range, report)) {
      if (page.incomplete) throw messagesLost();
      yield* page.packets;
    }
  }

  isUpTo(a: string, b: string): boolean {
    const [first, second] = [positionOf(a), positionOf(b)];
    return !!first && first.epoch === second?.epoch && first.id <= second.id;
  }

  receive(packet: Packet, pass: () => void): void {
    if (this.follower) this.follower.receive(packet, pass);
    else pass();
  }

  async sync(): Promise<void> {
    await this.follower?.sync();
  }

  // The newest expired row stays: the next row is numbered after it, and it
  // shows that nothing after it was removed.
  private async trim(): Promise<void> {
    const {table, retention} = this;
    const kept = await table.newestBefore(new Date(Date.now() - retention));
    if (!kept) return;
    let at = (await table.oldest())?.id ?? kept.id;
    while (at < kept.id && this.follower) {
      at = Math.min(at + ROWS_PER_TRIM, kept.id);
      await table.removeBefore(at);
    }
  }
}
