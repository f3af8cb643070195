import {ignore} from '../../errors';
import {pipeline} from './clients';
import type {Client} from './scripts';
import type {ClaimReply} from './scripts/pending';

interface RedisConsumer {
  /** The client that never blocks. */
  client: Client;
  group: string;
  consumer: string;
  claimAfter: number;
  /** Takes the error of an answer that may not have reached Redis. */
  fail(error: unknown): void;
}

/** What one consumer has taken from one stream, and has not yet answered. */
export class PendingEntries {
  /** The ids that the service holds, `prefetch` at most. */
  readonly held = new Set<string>();
  private done: string[] = [];
  private returned: string[] = [];

  constructor(
    private readonly owner: RedisConsumer,
    readonly key: string,
    /** Whether the stream is the group's backlog, which holds copies for it alone. */
    readonly isBacklog: boolean,
  ) {}

  claim(reader: Client, what: number | 'suspect'): Promise<ClaimReply> {
    const {group, consumer, claimAfter} = this.owner;
    const args = [group, consumer, claimAfter, what];
    return reader.loopwireClaimBuffer(this.key, args);
  }

  /** The answers of one tick are sent together. */
  settle(id: string, done: boolean): void {
    this.held.delete(id);
    (done ? this.done : this.returned).push(id);
    if (this.done.length + this.returned.length === 1) {
      process.nextTick(this.flush);
    }
  }

  /** Resets the idle time of what is held, so that no other member claims it. */
  renew(): void {
    const {client, group, consumer} = this.owner;
    if (this.held.size === 0) return;
    const args = [this.key, group, consumer, 0, ...this.held, 'JUSTID'];
    client.call('XCLAIM', args).catch(ignore);
  }

  /**
   * Hands back all that Redis has given the consumer, except what is `held`.
   * If this fails, other members claim them after `claimAfter`.
   */
  async release(consumer = this.owner.consumer): Promise<void> {
    const {client, group} = this.owner;
    this.flush();
    const args = [group, consumer, 'except', ...this.held];
    await client.loopwireHandBack(this.key, args).catch(ignore);
  }

  forgetIdleConsumers(): void {
    const {client, group, consumer, claimAfter} = this.owner;
    const args = [group, consumer, claimAfter];
    client.loopwireForgetIdle(this.key, args).catch(ignore);
  }

  private readonly flush = (): void => {
    const {key, done, returned} = this;
    const {client, group, consumer, fail} = this.owner;
    this.done = [];
    this.returned = [];
    pipeline(client);
    if (done.length > 0) {
      const args = [group, consumer, Number(this.isBacklog), ...done];
      client.loopwireAcknowledge(key, args).catch(fail);
    }
    if (returned.length > 0) {
      const args = [group, consumer, 'only', ...returned];
      client.loopwireHandBack(key, args).catch(fail);
    }
  };
}
