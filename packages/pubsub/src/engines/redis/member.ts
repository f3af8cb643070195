import {encodeTopicLevel} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import type {Redis} from 'ioredis';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {Deferred} from '../../service/deferred';
import {ignore} from '../../service/errors';
import type {Consumer, EngineHost, GroupListener, GroupSpec} from '../types';
import {Clients, explain, pipeline} from './clients';
import {BEFORE_ALL, Entry} from './entries';
import {fieldIn, Stream} from './stream';

const LONG_WAIT_MS = 10;

// Makes the entries that a member holds look long idle, for another to claim.
// If it holds none it is forgotten.
const LEAVE = `
local held = redis.call('XPENDING', KEYS[1], ARGV[1], '-', '+', 100000, ARGV[2])
for _, entry in ipairs(held) do
  redis.call('XCLAIM', KEYS[1], ARGV[1], ARGV[2], 0, entry[1], 'TIME', 1, 'JUSTID')
end
if #held == 0 then redis.call('XGROUP', 'DELCONSUMER', KEYS[1], ARGV[1], ARGV[2]) end`;

// A live member that holds nothing loses nothing by being forgotten.
const FORGET_IDLE = `
for _, member in ipairs(redis.call('XINFO', 'CONSUMERS', KEYS[1], ARGV[1])) do
  if member[4] == 0 and member[6] > tonumber(ARGV[2]) then
    redis.call('XGROUP', 'DELCONSUMER', KEYS[1], ARGV[1], member[2])
  end
end`;

export interface MemberParts {
  stream: Stream;
  clients: Clients;
  host: EngineHost;
  claimAfter: number;
  /** Each member's place, for when Redis has lost its group. */
  places: Map<string, string>;
}

/** A consumer in the Redis group of one name and filter. */
export class StreamMember implements Consumer {
  private readonly group: string;
  private readonly held = new Set<string>();
  private readonly tick: number;
  private acks: string[] = [];
  private reader: Redis;
  private timer?: NodeJS.Timeout;
  private room?: Deferred;
  private stopped = false;

  constructor(
    private readonly parts: MemberParts,
    private readonly spec: GroupSpec,
    private readonly listener: GroupListener,
  ) {
    this.group = `${encodeTopicLevel(spec.group)}/${spec.filter}`;
    const {claimAfter, host} = parts;
    this.tick = Math.ceil(Math.min(claimAfter / 3, host.heartbeat, 1000));
  }

  async start(): Promise<this> {
    const {stream, clients, host, places, claimAfter} = this.parts;
    const {client, key} = stream;
    const place = places.get(this.spec.member) ?? (await stream.lastId());
    places.set(this.spec.member, place);
    await client
      .xgroup('CREATE', key, this.group, place, 'MKSTREAM')
      .catch(e => {
        if (!e.message.startsWith('BUSYGROUP')) throw e;
      });
    client.eval(FORGET_IDLE, 1, key, this.group, claimAfter).catch(ignore);
    this.reader = await clients.open();
    host.signal.throwIfAborted();
    host.signal.addEventListener('abort', this.halt);
    this.timer = setInterval(
      () => this.claim([...this.held], 'IDLE', 0),
      claimAfter / 3,
    );
    this.read().catch(error => {
      if (this.stopped) return;
      this.halt();
      void clients.end(this.reader, true);
      if (/^(?:NOGROUP|UNBLOCKED|ERR no such key)/.test(error.message)) {
        this.listener.lost(error);
      } else {
        host.lost(explain(error));
      }
    });
    return this;
  }

  async stop(): Promise<void> {
    this.stopped = true;
    this.room?.resolve();
    this.parts.places.delete(this.spec.member);
    await this.parts.clients.end(this.reader);
  }

  async close(): Promise<void> {
    const {client, key} = this.parts.stream;
    this.halt();
    this.flushAcks();
    // If this fails, they are claimed after the usual time.
    await client
      .eval(LEAVE, 1, key, this.group, this.spec.member)
      .catch(ignore);
  }

  private readonly halt = (): void => {
    this.stopped = true;
    this.room?.resolve();
    clearInterval(this.timer);
    this.parts.host.signal.removeEventListener('abort', this.halt);
  };

  private async read(): Promise<void> {
    const {spec, parts} = this;
    // First what it held before a reconnection, then others' leavings, then news.
    let own: string | undefined = BEFORE_ALL;
    let claimFrom = BEFORE_ALL;
    let claimAt = 0;
    let behind = true;
    while (!this.stopped) {
      const room = spec.prefetch - this.held.size;
      if (room <= 0) {
        const since = performance.now();
        await (this.room = new Deferred()).promise;
        await nextTurn();
        // The next read would step over what was trimmed meanwhile, unnoticed.
        if (performance.now() - since > LONG_WAIT_MS && !this.stopped) {
          await this.checkKept();
          behind = false;
        }
      } else if (own) {
        own = this.hand(await this.readGroup(room, own));
      } else if (performance.now() >= claimAt) {
        if (behind) await this.checkKept();
        claimFrom = await this.claimIdle(room, claimFrom);
        if (claimFrom === BEFORE_ALL) claimAt = performance.now() + this.tick;
      } else {
        const entries = await this.readGroup(room, '>');
        const last = this.hand(entries);
        if (last && !this.stopped) parts.places.set(spec.member, last);
        behind = entries.length === room;
      }
    }
  }

  private async readGroup(count: number, from: string): Promise<Entry[]> {
    const reply = await this.reader.callBuffer(
      'XREADGROUP',
      ...['GROUP', this.group, this.spec.member, 'COUNT', count],
      ...['BLOCK', this.tick, 'STREAMS', this.parts.stream.key, from],
    );
    return (reply as [[Buffer, Entry[]]] | null)?.[0]?.[1] ?? [];
  }

  private async claimIdle(count: number, from: string): Promise<string> {
    const {stream, claimAfter} = this.parts;
    const [next, entries, trimmed] = (await this.reader.callBuffer(
      'XAUTOCLAIM',
      ...[stream.key, this.group, this.spec.member, claimAfter, from],
      ...['COUNT', count],
    )) as [Buffer, Array<Entry | null>, Buffer[]?];
    if (trimmed?.some(id => !this.held.has(id.toString()))) {
      stream.reportLoss(this.label);
    }
    this.hand(entries.filter(Boolean) as Entry[]);
    return next.toString();
  }

  private async checkKept(): Promise<void> {
    const {stream} = this.parts;
    const all = (await this.reader.xinfo('GROUPS', stream.key)) as unknown[][];
    const info = all.find(each => fieldIn(each, 'name') === this.group);
    const place = info && (fieldIn(info, 'last-delivered-id') as string);
    if (place) await stream.checkKept(place, this.label);
  }

  private get label(): string {
    return `The group ${show(this.spec.group)}`;
  }

  /** Gives the last id. */
  private hand(entries: Entry[]): string | undefined {
    const {stream} = this.parts;
    let last: string | undefined;
    for (const [bytes, fields] of entries) {
      const id = (last = bytes.toString('latin1'));
      if (this.stopped || this.held.has(id)) continue;
      this.held.add(id);
      const packet = fields && stream.open(id, fields);
      if (!fields) stream.reportLoss(this.label);
      if (packet) this.listener.deliver(packet, done => this.settle(id, done));
      else this.settle(id, true);
    }
    return last;
  }

  private settle(id: string, done: boolean): void {
    this.held.delete(id);
    if (!done) this.claim([id], 'TIME', 1);
    else if (this.acks.push(id) === 1) process.nextTick(this.flushAcks);
    this.room?.resolve();
    this.room = undefined;
  }

  private readonly flushAcks = (): void => {
    const {stream, host} = this.parts;
    const {client, key} = stream;
    if (this.acks.length === 0) return;
    pipeline(client);
    client.call('XACK', [key, this.group, ...this.acks]).catch(error => {
      if (!host.signal.aborted) host.lost(explain(error));
    });
    this.acks = [];
  };

  /** Sets how idle they look: fresh while in hand, old to give them up. */
  private claim(ids: string[], ...age: [string, number]): void {
    const {client, key} = this.parts.stream;
    if (ids.length === 0) return;
    const args = [key, this.group, this.spec.member, 0, ...ids, ...age];
    client.call('XCLAIM', [...args, 'JUSTID']).catch(ignore);
  }
}
