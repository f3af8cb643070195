import type {Redis} from 'ioredis';
import {ignore} from '../../service/errors';
import {parseFilter} from '../../topics/filter';
import {FilterTrie} from '../../topics/trie';
import type {EngineHost, Packet} from '../types';
import {Clients} from './clients';
import {compareIds, Entry} from './entries';
import {Stream} from './stream';

const BATCH = 500;

interface Interest {
  filter: string;
  /** The stream's last id when it subscribed; null until that is known. */
  after: string | null | undefined;
}

/** What the next connection needs, to go on where this one broke. */
export interface TailState {
  cursor?: string;
  interests: Map<string, Interest>;
}

/** Follows the stream, on one socket, for all subscribers without a group. */
export class Tail {
  readonly state: TailState;
  private readonly trie = new FilterTrie<Interest>();
  /** Filters of the last connection, which this one may be asked for again. */
  private readonly inherited: Map<string, Interest>;
  private reader?: Promise<Redis>;
  /** Entries wait for this, lest a new filter miss one that is its due. */
  private learning?: Promise<void>;
  private entryId = '';

  constructor(
    private readonly stream: Stream,
    private readonly clients: Clients,
    private readonly host: EngineHost,
    earlier: TailState | undefined,
  ) {
    this.inherited = new Map(earlier?.interests);
    this.state = {cursor: earlier?.cursor, interests: new Map()};
    for (const [filter, interest] of this.inherited) {
      if (interest.after === null) this.inherited.delete(filter);
      else this.trie.set(parseFilter(filter), interest);
    }
  }

  async add(filter: string): Promise<void> {
    const {state} = this;
    const interest = this.inherited.get(filter) ?? {filter, after: null};
    const resumed = this.inherited.delete(filter);
    state.interests.set(filter, interest);
    this.trie.set(parseFilter(filter), interest);
    if (!resumed) {
      const known = this.stream.lastId().then(id => {
        interest.after = id;
        if (!this.reader && this.inherited.size === 0) state.cursor = id;
      });
      this.learning = known.catch(ignore);
      await known;
    }
    if (state.interests.get(filter) !== interest) return;
    await (this.reader ??= this.start());
  }

  async remove(filter: string): Promise<void> {
    const {state, reader} = this;
    state.interests.delete(filter);
    this.trie.delete(parseFilter(filter));
    if (state.interests.size > 0 || !reader) return;
    this.reader = state.cursor = undefined;
    for (const old of this.inherited.keys()) this.trie.delete(parseFilter(old));
    this.inherited.clear();
    await this.clients.end(await reader);
  }

  private start(): Promise<Redis> {
    const reader = this.clients.open();
    reader
      .then(client => this.follow(client, () => this.reader === reader))
      .catch(error => this.reader === reader && this.host.lost(error));
    return reader;
  }

  private async follow(client: Redis, wanted: () => boolean): Promise<void> {
    const {stream, state, host} = this;
    const read = ['COUNT', BATCH, 'BLOCK', host.heartbeat, 'STREAMS'];
    for (let behind = host.resumed; wanted();) {
      const cursor = state.cursor!;
      const reply = await client.callBuffer(
        'XREAD',
        ...read,
        stream.key,
        cursor,
      );
      const entries = (reply as [[Buffer, Entry[]]] | null)?.[0][1] ?? [];
      behind ||= entries.length >= Math.min(BATCH, stream.maxLength);
      if (behind && entries.length > 0) {
        await stream.checkKept(cursor, 'Subscribers');
        behind = false;
      }
      while (this.learning) {
        const {learning} = this;
        await learning;
        if (this.learning === learning) this.learning = undefined;
      }
      if (!wanted() || host.signal.aborted) return;
      for (const [id, fields] of entries) {
        state.cursor = this.entryId = id.toString('latin1');
        const packet = stream.open(this.entryId, fields!);
        if (packet) this.trie.match(packet.topic, this.hand, packet);
      }
    }
  }

  private readonly hand = (interest: Interest, packet: Packet): void => {
    const {after} = interest;
    if (after !== undefined) {
      if (after === null || compareIds(this.entryId, after) <= 0) return;
      interest.after = undefined;
    }
    this.host.receive(packet, interest.filter);
  };
}
