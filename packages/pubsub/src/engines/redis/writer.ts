import {sleep} from '@loopwire/core/async';
import {isRedisReply, messageOf} from '@loopwire/core/internal';
import {wrapError} from '../../errors';
import type {Packet, SendOptions, ServiceHost} from '../types';
import {endsConnection, explain, isReadOnly, replyError} from './clients';
import {fieldsOf, NO_TOPIC} from './entries';
import type {Argument, Client} from './scripts';
import type {AppendReply} from './scripts/append';
import type {Stream} from './stream';

// Keep batches small, so that Redis works on one while we make the next.
const BATCH_MESSAGES = 64;
const BATCH_BYTES = 256 * 1024;
const BUSY_PAUSE_MS = 25;
const BLOCKED_PAUSE_MS = 200;
const MAX_WAIT_MS = 1000;
/** Errors with which Redis refuses everybody's writes, for the time being. */
const BLOCKING =
  /^(?:OOM|MISCONF|NOREPLICAS|READONLY|BUSY|LOADING|MASTERDOWN) /;

interface Batch {
  args: Argument[];
  bytes: number;
  /** Its messages replace some of a backlog, so even a full Redis must take them. */
  replaces: boolean;
  callers: Array<{resolve(): void; reject(error: unknown): void}>;
}

/** Adds messages to the stream, has them copied to groups, and trims the stream. */
export class Writer {
  private readonly openedAt = performance.now();
  private batch?: Batch;
  private blocked = false;

  constructor(
    private readonly stream: Stream,
    private readonly host: ServiceHost,
  ) {}

  /** The messages of one tick share a run of the script. */
  publish(packet: Packet, {ttl, replaces = false}: SendOptions): Promise<void> {
    if (this.batch?.replaces !== replaces) {
      this.flush();
      const args = [...this.stream.bounds, Number(replaces)];
      this.batch = {args, bytes: 0, replaces, callers: []};
      process.nextTick(this.flush);
    }
    const {batch} = this;
    const fields = fieldsOf(packet, ttl);
    batch.args.push(fields.length, ...fields);
    batch.bytes += packet.body.length;
    return new Promise((resolve, reject) => {
      const size = batch.callers.push({resolve, reject});
      if (size >= BATCH_MESSAGES || batch.bytes >= BATCH_BYTES) this.flush();
    });
  }

  private readonly flush = (): void => {
    const {batch, stream, host} = this;
    if (!batch) return;
    this.batch = undefined;
    void this.append(stream.client, batch.args).then(({accepted, error}) => {
      batch.callers.forEach((caller, index) =>
        index < accepted ? caller.resolve() : caller.reject(explain(error)),
      );
      if (!error) return;
      if (endsConnection(error)) host.lost(error);
      else if (accepted === batch.callers.length) {
        host.report(
          wrapError(explain(error), 'Redis took the messages, and then failed'),
        );
      }
    });
  };

  /**
   * Routes what other clients add, and finds out whether Redis takes writes.
   * It runs until the connection ends, and rejects if it finds that broken.
   */
  async watch(client: Client): Promise<void> {
    const {stream, host} = this;
    const {heartbeat, signal} = host;
    const wait = Math.min(heartbeat, MAX_WAIT_MS);
    for (let seen: string | undefined; !signal.aborted;) {
      const {error, reply} = await this.append(client, stream.bounds);
      if (error) {
        if (!isRedisReply(error)) throw error;
        // Reconnect to find the new master, but at most once a heartbeat.
        const aged = performance.now() - this.openedAt > heartbeat;
        if (isReadOnly(error) && aged) throw error;
        await sleep(this.blocked ? BLOCKED_PAUSE_MS : wait, {signal});
        continue;
      }
      if (this.blocked) host.blocked();
      this.blocked = false;
      const [, , cursor, foreign, behind] = reply!;
      if (behind) continue;
      if (cursor !== seen && foreign === 0) {
        // Our publishers are doing the routing, so do not wake for each message.
        await sleep(BUSY_PAUSE_MS, {signal});
      } else {
        const read = ['COUNT', 1, 'BLOCK', wait, 'STREAMS', stream.key, cursor];
        await client.callBuffer('XREAD', read).catch(problem => {
          if (!isRedisReply(problem)) throw problem;
          return sleep(wait, {signal});
        });
      }
      seen = cursor;
    }
  }

  /** Runs the `APPEND` script. It never rejects, and gives any error instead. */
  private async append(
    client: Client,
    args: Argument[],
  ): Promise<{accepted: number; error?: unknown; reply?: AppendReply}> {
    const {stream} = this;
    let reply: AppendReply | undefined;
    try {
      reply = await client.loopwireAppend(stream.key, args);
      const [accepted, problem, , , , malformed] = reply;
      for (const id of malformed) stream.reportSkipped(id, NO_TOPIC);
      if (problem) throw replyError(problem);
      return {accepted, reply};
    } catch (error) {
      const reason = messageOf(error);
      if (BLOCKING.test(reason) && !this.blocked) {
        this.blocked = true;
        this.host.blocked(reason);
      }
      return {accepted: reply?.[0] ?? 0, error};
    }
  }
}
