import {Condition, PendingWork} from '@loopwire/core/async';
import {randomUUID} from 'node:crypto';
import {ignore} from '../../errors';
import {MemberLease} from '../ordering';
import type {GroupSpec, ServiceListener, Settle} from '../types';
import type {StreamEntry} from './entries';
import {MemberState, RedisInternals, StreamMember} from './member';
import {CONSUMER_PREFIX} from './scripts/pending';

const MIN_BATCH = 16;
const MAX_BATCH = 500;

/** An entry that the member holds, with the key that Redis has given it. */
interface Claim {
  id: string;
  key: string;
}

/**
 * The entries that an ordered member holds. They outlast its connection: if it
 * handed back one whose handler is running, that key could go on elsewhere.
 */
class Claims {
  /** Those that the service has not answered, by id. */
  readonly held = new Map<string, Claim>();
  /** The answers that Redis has yet to get. */
  readonly done: Claim[] = [];
  readonly returned: Claim[] = [];
  /** The term of Redis's index in which none of them had been taken away. */
  term = '';
  /** The member on the current connection. */
  member?: OrderedMember;

  constructor(readonly lease: MemberLease) {}
}

export interface OrderedState extends MemberState {
  claims?: Claims;
}

function listOf(claims: Claim[]): string {
  let list = '';
  for (const {id, key} of claims) list += ` ${id}=${key}`;
  return list;
}

/**
 * A member with `orderBy`. The `ORDER` script decides what it gets. A script
 * cannot block, so an idle member waits with `XREAD`, and then runs the script.
 */
export class OrderedMember extends StreamMember {
  private readonly claims: Claims;
  private readonly exchanges = new PendingWork();
  /** Is notified when `waitAfter` is set, or the member stops. */
  private readonly mayWait = new Condition();
  /** The ids to wait after, once the script has nothing left to give. */
  private waitAfter?: Buffer[];
  /** How many entries the exchanges in flight may bring. */
  private reserved = 0;
  private extraRoom = 0;
  private isRenewalDue = true;
  private isScheduled = false;
  private isIsolating = false;

  constructor(
    internals: RedisInternals,
    spec: GroupSpec,
    listener: ServiceListener,
    state: OrderedState,
  ) {
    state.consumer ??= `${CONSUMER_PREFIX}${randomUUID()}:${spec.orderBy}`;
    super(internals, spec, listener, state, state.consumer);
    this.claims = state.claims ??= new Claims(
      new MemberLease(internals.claimAfter),
    );
  }

  setExtraRoom(packets: number): void {
    if (packets > this.extraRoom) this.noteProgress();
    this.extraRoom = packets;
    this.schedule();
  }

  /** Half of `prefetch`, so that Redis makes one batch while the handlers run another. */
  private get batchSize(): number {
    const half = Math.ceil(this.spec.prefetch / 2);
    return Math.min(Math.max(half, MIN_BATCH), MAX_BATCH);
  }

  protected get busy(): number {
    return Math.max(this.claims.held.size - this.extraRoom, 0);
  }

  /** Hands back the entries that Redis gave in a reply which was then lost. */
  protected async takeOver(): Promise<void> {
    const {stream, claimAfter} = this.internals;
    await this.handBackRest();
    const args = [this.group, this.consumer, claimAfter];
    stream.client.loopwireForgetIdle(this.backlogKey, args).catch(ignore);
  }

  protected async read(): Promise<void> {
    const wakeKey = `${this.internals.stream.prefix}wake:${this.group}`;
    const read = [
      'COUNT',
      1,
      'BLOCK',
      this.tickMs,
      'STREAMS',
      this.backlogKey,
      wakeKey,
    ];
    this.claims.member = this;
    this.schedule();
    while (!this.stopped) {
      const ids = this.waitAfter;
      this.waitAfter = undefined;
      if (!ids) await this.mayWait.wait();
      else if (await this.reader.callBuffer('XREAD', ...read, ...ids))
        this.schedule();
      else this.waitAfter ??= ids;
    }
  }

  protected renew(): void {
    this.isRenewalDue = true;
    this.schedule();
  }

  protected stopReading(): void {
    super.stopReading();
    this.mayWait.notify();
  }

  protected async release(): Promise<void> {
    await this.exchanges.drain();
    await this.exchange();
    await this.handBackRest().catch(ignore);
  }

  private async handBackRest(): Promise<void> {
    const {held, done, returned} = this.claims;
    const kept = [...held.values(), ...done, ...returned].map(it => it.id);
    const args = [this.group, this.consumer, 'except', ...kept];
    await this.internals.stream.client.loopwireHandBack(this.backlogKey, args);
  }

  /** The answers from one turn of the event loop share an exchange. */
  private schedule(): void {
    if (this.isScheduled || this.claims.member !== this) return;
    this.isScheduled = true;
    process.nextTick(() => {
      this.isScheduled = false;
      void this.exchange();
    });
  }

  /** Runs the script: sends the answers, and takes more entries or one suspect. */
  private async exchange(wantsSuspect = false): Promise<void> {
    const {claims, isRenewalDue: isRenewal} = this;
    const {stream, claimAfter, host} = this.internals;
    const mayTake = !this.stopped && !this.isIsolating;
    const room = mayTake
      ? Math.min(Math.max(this.room - this.reserved, 0), this.batchSize)
      : 0;
    const answers = claims.done.length + claims.returned.length;
    if (host.signal.aborted || !(room || answers || isRenewal || wantsSuspect))
      return;
    const {busy} = this;
    const idleHandlers = Math.max(this.concurrency - busy, 0);
    const [done, returned] = [claims.done.splice(0), claims.returned.splice(0)];
    const renewed = isRenewal ? [...claims.held.values()] : [];
    const sentAt = performance.now();
    this.isRenewalDue = false;
    this.reserved += room;
    this.exchanges.begin();
    try {
      const [entries, keys, unanswered, suspected, more, gap, waitAfter, term] =
        await stream.client.loopwireOrderBuffer(stream.key, [
          ...[this.group, this.consumer, claimAfter, this.members, busy],
          ...[idleHandlers, room, Number(wantsSuspect), Number(isRenewal)],
          ...[done, returned, renewed].map(listOf),
          ...[claims.term, sentAt],
        ]);
      if (isRenewal) {
        claims.lease.renew(sentAt);
        claims.term = term.toString();
      }
      if (gap) stream.reportLoss(this.label);
      this.deliver(entries, keys.toString('latin1').split(' '), unanswered);
      if (suspected && !this.isIsolating && !this.stopped) void this.isolate();
      if (more && !this.stopped) this.schedule();
      if (waitAfter.length > 0) {
        this.waitAfter = waitAfter;
        this.mayWait.notify();
      }
    } catch (error) {
      // The next connection sends them again. Redis ignores an answer that it has.
      claims.done.push(...done);
      claims.returned.push(...returned);
      this.fail(error as Error);
    } finally {
      this.reserved -= room;
      this.exchanges.end();
    }
  }

  private async isolate(): Promise<void> {
    this.isIsolating = true;
    await this.exchanges.drain();
    await this.listener.isolate(() => this.exchange(true));
    this.isIsolating = false;
    this.schedule();
  }

  private deliver(
    entries: StreamEntry[],
    keys: string[],
    unanswered: number,
  ): void {
    const {claims} = this;
    const isHeld = claims.lease.watch();
    for (const [index, [entryId, fields]] of entries.entries()) {
      const id = entryId.toString('latin1');
      const claim = {id, key: keys[index]};
      const settle: Settle = done => {
        // After its lease has lapsed, a member may be given the same entry again.
        if (claims.held.get(id) !== claim) return;
        claims.held.delete(id);
        (done ? claims.done : claims.returned).push(claim);
        if (done) claims.member!.noteProgress();
        claims.member!.schedule();
      };
      claims.held.set(id, claim);
      const packet = this.packetOfCopy(fields);
      if (!packet || this.stopped) settle(!packet);
      else this.listener.deliver(packet, settle, unanswered, isHeld);
    }
  }
}
