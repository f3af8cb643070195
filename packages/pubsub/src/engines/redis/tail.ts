import {ignore} from '../../errors';
import {Filter, parseFilter} from '../../topics/filter';
import {FilterTrie} from '../../topics/trie';
import type {EngineHost, Packet} from '../types';
import {Clients, pipeline} from './clients';
import {compareIds, Entry} from './entries';
import type {Client} from './scripts';
import {Stream} from './stream';

const BATCH = 500;
// A filter that a new connection is not asked for by then was given up.
const INHERIT_MS = 60_000;

interface Interest {
  filter: Filter;
  /**
   * The stream's last id when it subscribed: null until that is known, and
   * undefined once the reader is past it.
   */
  after: string | null | undefined;
}

/** What the next connection needs, to go on where this one broke. */
export interface TailState {
  cursor?: string;
  interests: Map<string, Interest>;
  /** Those of earlier connections, which this one has not been asked for yet. */
  inherited: Map<string, Interest>;
}

/** Follows the stream, on one socket, for all subscribers without a group. */
export class Tail {
  readonly state: TailState;
  private readonly trie = new FilterTrie<Interest>();
  private readonly inheritUntil = performance.now() + INHERIT_MS;
  private reader?: Promise<Client>;
  /** Entries wait for this, lest a new filter miss one that is its due. */
  private learning?: Promise<void>;
  private entryId = '';

  constructor(
    private readonly stream: Stream,
    private readonly clients: Clients,
    private readonly host: EngineHost,
    earlier: TailState | undefined,
  ) {
    const all = earlier ? [...earlier.inherited, ...earlier.interests] : [];
    const inherited = new Map(all.filter(([, {after}]) => after !== null));
    for (const each of inherited.values()) this.trie.set(each.filter, each);
    const cursor = inherited.size > 0 ? earlier?.cursor : undefined;
    this.state = {cursor, interests: new Map(), inherited};
  }

  async add(pattern: string): Promise<void> {
    const {state} = this;
    if (performance.now() > this.inheritUntil) this.disinherit();
    const filter = parseFilter(pattern);
    const interest = state.inherited.get(pattern) ?? {filter, after: null};
    const wanted = (): boolean => state.interests.get(pattern) === interest;
    state.interests.set(pattern, interest);
    this.trie.set(filter, interest);
    if (!state.inherited.delete(pattern)) {
      const known = this.stream.lastId().then(id => {
        interest.after = id;
        if (wanted()) state.cursor ??= id;
      });
      this.learning = known.catch(ignore);
      await known;
    }
    if (wanted()) await (this.reader ??= this.start());
  }

  async remove(pattern: string): Promise<void> {
    const {state, reader} = this;
    state.interests.delete(pattern);
    this.trie.delete(parseFilter(pattern));
    if (state.interests.size > 0) return;
    this.reader = undefined;
    this.disinherit();
    if (reader) await this.clients.end(await reader);
  }

  private disinherit(): void {
    const {state} = this;
    for (const {filter} of state.inherited.values()) this.trie.delete(filter);
    state.inherited.clear();
    if (state.interests.size === 0) state.cursor = undefined;
  }

  private start(): Promise<Client> {
    const reader = this.clients.open();
    reader
      .then(client => this.follow(client, () => this.reader === reader))
      .catch(error => this.reader === reader && this.host.lost(error));
    return reader;
  }

  private async follow(client: Client, wanted: () => boolean): Promise<void> {
    const {stream, state, host} = this;
    const read = ['COUNT', BATCH, 'BLOCK', host.heartbeat, 'STREAMS'];
    for (let behind = host.resumed; wanted();) {
      const cursor = state.cursor!;
      // In one write, so that nothing is trimmed between the two.
      pipeline(client);
      const [trimmedTo, reply] = await Promise.all([
        stream.trimmedTo(client),
        client.callBuffer('XREAD', ...read, stream.key, cursor),
      ]);
      const entries = (reply as [[Buffer, Entry[]]] | null)?.[0][1] ?? [];
      // Other clients trim too, and by count.
      behind ||= entries.length >= Math.min(BATCH, stream.maxLength);
      if (entries.length > 0) {
        const passed = !!trimmedTo && compareIds(cursor, trimmedTo) < 0;
        if (passed || (behind && !(await stream.isKeptAfter(cursor)))) {
          stream.reportLoss('Subscribers');
          host.missed();
        }
        behind = false;
      }
      while (this.learning) {
        const {learning} = this;
        await learning;
        if (this.learning === learning) this.learning = undefined;
      }
      if (!wanted() || host.signal.aborted) return;
      if (performance.now() > this.inheritUntil) this.disinherit();
      for (const [id, fields] of entries) {
        state.cursor = this.entryId = id.toString('latin1');
        const packet = stream.open(this.entryId, fields);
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
    this.host.receive(packet, interest.filter.pattern);
  };
}
