import {ignore} from '../../errors';
import {pipeline} from './clients';
import type {Entry} from './entries';
import type {Client} from './scripts';
import type {ClaimReply} from './scripts/pending';

export interface PendingParts {
  /** The connection that does not block. */
  client: Client;
  group: string;
  consumer: string;
  claimAfter: number;
  /** Takes the error of an answer that Redis may not have had. */
  fail(error: unknown): void;
}

/** What one consumer has taken from one stream, and has not yet answered. */
export class PendingEntries {
  /** At most `prefetch`. */
  readonly held = new Set<string>();
  private done: string[] = [];
  private returned: string[] = [];

  constructor(
    private readonly parts: PendingParts,
    readonly key: string,
    /** Whether the stream is the group's own, and holds copies for it alone. */
    private readonly owned: boolean,
  ) {}

  /** Gives an entry as it is in the stream that it was published to. */
  original([id, fields]: Entry): Entry {
    return this.owned ? [fields[1], fields.slice(2)] : [id, fields];
  }

  claim(reader: Client, what: number | 'suspect'): Promise<ClaimReply> {
    const {group, consumer, claimAfter} = this.parts;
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

  /** Keeps other members from claiming what is in hand. */
  renew(): void {
    const {client, group, consumer} = this.parts;
    if (this.held.size === 0) return;
    const args = [this.key, group, consumer, 0, ...this.held, 'JUSTID'];
    client.call('XCLAIM', args).catch(ignore);
  }

  /**
   * Hands back all that Redis has given the consumer and that is not in hand.
   * If this fails, they are claimed after the usual time.
   */
  async release(consumer = this.parts.consumer): Promise<void> {
    const {client, group} = this.parts;
    this.flush();
    const args = [group, consumer, 'except', ...this.held];
    await client.loopwireHandBack(this.key, args).catch(ignore);
  }

  forgetIdleConsumers(): void {
    const {client, group, consumer, claimAfter} = this.parts;
    const args = [group, consumer, claimAfter];
    client.loopwireForgetIdle(this.key, args).catch(ignore);
  }

  private readonly flush = (): void => {
    const {key, done, returned} = this;
    const {client, group, consumer, fail} = this.parts;
    this.done = [];
    this.returned = [];
    pipeline(client);
    if (done.length > 0) {
      const args = [group, consumer, Number(this.owned), ...done];
      client.loopwireAcknowledge(key, args).catch(fail);
    }
    if (returned.length > 0) {
      const args = [group, consumer, 'only', ...returned];
      client.loopwireHandBack(key, args).catch(fail);
    }
  };
}
