import {repeat} from '@loopwire/core/async';
import type {Packet} from '../engines/types';
import {ignore} from '../errors';
import type {LogSubscribers, MessageLog} from '../service/types';
import {LogFollower} from './follower';
import {LogReader} from './reader';
import {positionOf} from './rows';
import {LogTable} from './table';
import type {EventLogRepositoryLike} from './types';
import {LogWriter} from './writer';

const MIN_TRIM_MS = 100;
const MAX_TRIM_MS = 60_000;
const ROWS_PER_TRIM = 10_000;

/** Durations are in milliseconds. */
export interface RepositoryLogOptions {
  repository(): Promise<EventLogRepositoryLike>;
  retention: number;
  timeout: number;
}

/** Keeps the service's messages in a repository of `EventLog`. */
export class RepositoryLog implements MessageLog {
  private readonly table: LogTable;
  private readonly writer: LogWriter;
  private readonly reader: LogReader;
  private readonly retention: number;
  private report: (error: unknown) => void = ignore;
  private follower?: LogFollower;
  private stopTrimming?: () => Promise<void>;

  constructor({repository, retention, timeout}: RepositoryLogOptions) {
    this.retention = retention;
    this.table = new LogTable(repository, timeout);
    this.writer = new LogWriter(this.table, timeout);
    this.reader = new LogReader(this.table, retention, e => this.report(e));
  }

  start(report: (error: unknown) => void, subscribers: LogSubscribers): void {
    if (this.follower) return;
    this.report = report;
    this.follower = new LogFollower(
      this.table,
      this.reader,
      subscribers,
      report,
    );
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

  read(
    since: string | Date,
    wants: (topic: string) => boolean = () => true,
  ): AsyncIterable<Packet> {
    return this.reader.replay(since, wants);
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
