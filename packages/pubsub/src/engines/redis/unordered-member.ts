import {Deferred} from '@loopwire/core/async';
import {randomUUID} from 'node:crypto';
import {setImmediate as nextTurn} from 'node:timers/promises';
import type {GroupSpec, ServiceListener} from '../types';
import type {StreamEntry} from './entries';
import {GROUP_GONE, MemberState, RedisInternals, StreamMember} from './member';
import {PendingEntries} from './pending-entries';
import {CONSUMER_PREFIX} from './scripts/pending';

/** How long a member of a direct group waits between looks at the stream. */
const DIRECT_WAIT_MS = 20;
/** After waiting this long for room, a member checks its group for losses. */
const LONG_WAIT_MS = 10;

/** A member without `orderBy`, which takes the backlog's entries as they come. */
export class UnorderedMember extends StreamMember {
  private readonly backlog: PendingEntries;
  /** What a direct group holds of the namespace's stream. */
  private readonly main: PendingEntries;
  private roomFreed?: Deferred;
  private claimDue = true;

  constructor(
    internals: RedisInternals,
    spec: GroupSpec,
    listener: ServiceListener,
    state: MemberState,
  ) {
    // The name is new each time, as Redis may still serve a socket that we gave up.
    super(internals, spec, listener, state, CONSUMER_PREFIX + randomUUID());
    const {stream, claimAfter} = internals;
    const {group, consumer, fail} = this;
    const pending = {client: stream.client, group, consumer, claimAfter, fail};
    this.backlog = new PendingEntries(pending, this.backlogKey, true);
    this.main = new PendingEntries(pending, stream.key, false);
  }

  protected get busy(): number {
    return this.backlog.held.size + this.main.held.size;
  }

  protected async takeOver(earlier: string | undefined): Promise<void> {
    for (const pending of this.sources) {
      if (earlier) await pending.release(earlier);
      pending.forgetIdleConsumers();
    }
  }

  protected renew(): void {
    this.backlog.renew();
    this.main.renew();
    this.claimDue = true;
  }

  protected async release(): Promise<void> {
    await Promise.all(this.sources.map(pending => pending.release()));
  }

  protected stopReading(): void {
    super.stopReading();
    this.roomFreed?.resolve();
  }

  /** Prefers what other members have left, then the backlog, then the stream. */
  protected async read(): Promise<void> {
    for (let more = true; !this.stopped;) {
      if (this.room <= 0) {
        await this.whenRoom();
      } else if (this.claimDue) {
        this.claimDue = false;
        for (const pending of this.sources) await this.claim(pending);
      } else if (!this.direct) {
        await this.readBacklog(['BLOCK', this.tickMs]);
      } else {
        const wait = more ? [] : ['BLOCK', DIRECT_WAIT_MS];
        if (await this.readBacklog(wait)) continue;
        const found = await this.review(this.reader, this.room);
        this.deliver(this.main, found.entries, 0);
        more = found.more;
      }
    }
  }

  private get sources(): PendingEntries[] {
    return this.direct ? [this.backlog, this.main] : [this.backlog];
  }

  private async whenRoom(): Promise<void> {
    const since = performance.now();
    await (this.roomFreed = new Deferred()).promise;
    await nextTurn();
    // Report any loss before delivering the messages that follow it.
    if (performance.now() - since > LONG_WAIT_MS && !this.stopped) {
      await this.review(this.reader, 0);
    }
  }

  /** Gives whether the backlog had any message. */
  private async readBacklog(wait: Array<string | number>): Promise<boolean> {
    const reply = (await this.reader.callBuffer(
      'XREADGROUP',
      ...['GROUP', this.group, this.consumer, 'COUNT', this.room, ...wait],
      ...['STREAMS', this.backlog.key, '>'],
    )) as [[Buffer, StreamEntry[]]] | null;
    if (reply) this.deliver(this.backlog, reply[0][1], 0);
    return reply !== null;
  }

  /** Claims what was handed back, or else one message that was never answered. */
  private async claim(pending: PendingEntries): Promise<void> {
    const take = async (what: number | 'suspect'): Promise<boolean> => {
      const [entries, unanswered, gap] = await pending.claim(this.reader, what);
      if (gap) this.internals.stream.reportLoss(this.label);
      if (gap || entries.length > 0) this.claimDue = true;
      this.deliver(pending, entries, what === 'suspect' ? unanswered : 0);
      return unanswered > 0 && entries.length === 0;
    };
    const suspected = await take(this.room).catch(error => {
      // Another member has just made the group a routed one.
      if (pending === this.main && GROUP_GONE.test(error.message)) return false;
      throw error;
    });
    if (!suspected) return;
    await this.listener.isolate(async () => void (await take('suspect')));
  }

  private deliver(
    pending: PendingEntries,
    entries: StreamEntry[],
    unanswered: number,
  ): void {
    const {stream} = this.internals;
    for (const [entryId, fields] of entries) {
      if (this.stopped) return;
      const id = entryId.toString('latin1');
      const settle = (done: boolean): void => {
        pending.settle(id, done);
        if (done) this.noteProgress();
        else this.claimDue = true;
        this.roomFreed?.resolve();
        this.roomFreed = undefined;
      };
      const packet = pending.isBacklog
        ? this.packetOfCopy(fields)
        : stream.toPacket(id, fields);
      pending.held.add(id);
      if (packet) this.listener.deliver(packet, settle, unanswered);
      else settle(true);
    }
  }
}
