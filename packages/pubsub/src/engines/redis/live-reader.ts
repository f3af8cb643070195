import {ignore} from '../../errors';
import {Filter, parseFilter} from '../../topics/filter';
import {FilterTrie} from '../../topics/trie';
import type {EngineHost, Packet} from '../types';
import {Clients, pipeline} from './clients';
import {compareIds, StreamEntry} from './entries';
import type {Client} from './scripts';
import {Stream} from './stream';

const BATCH = 500;
// The service restores its filters on a new connection within this time.
const INHERIT_MS = 60_000;

interface LiveFilter {
  filter: Filter;
  /**
   * The filter takes only stream entries after this id, the last one at the time
   * of subscribing. It is null until known, and undefined once it is passed.
   */
  after: string | null | undefined;
}

/** What the next connection needs, to go on where this one broke. */
export interface LiveReaderState {
  cursor?: string;
  filters: Map<string, LiveFilter>;
  /** The filters of earlier connections that the service has yet to restore. */
  inherited: Map<string, LiveFilter>;
}

/** Follows the stream, on one socket, for all subscribers without a group. */
export class LiveReader {
  readonly state: LiveReaderState;
  private readonly trie = new FilterTrie<LiveFilter>();
  private readonly inheritUntil = performance.now() + INHERIT_MS;
  private reader?: Promise<Client>;
  /** Delivery waits for a new filter's `after`, or the filter could miss an entry. */
  private findingStart?: Promise<void>;
  private entryId = '';

  constructor(
    private readonly stream: Stream,
    private readonly clients: Clients,
    private readonly host: EngineHost,
    earlier: LiveReaderState | undefined,
  ) {
    const all = earlier ? [...earlier.inherited, ...earlier.filters] : [];
    const inherited = new Map(all.filter(([, {after}]) => after !== null));
    for (const each of inherited.values()) this.trie.set(each.filter, each);
    const cursor = inherited.size > 0 ? earlier?.cursor : undefined;
    this.state = {cursor, filters: new Map(), inherited};
  }

  async add(pattern: string): Promise<void> {
    const {state} = this;
    if (performance.now() > this.inheritUntil) this.dropInherited();
    const filter = parseFilter(pattern);
    const live = state.inherited.get(pattern) ?? {filter, after: null};
    const wanted = (): boolean => state.filters.get(pattern) === live;
    state.filters.set(pattern, live);
    this.trie.set(filter, live);
    if (!state.inherited.delete(pattern)) {
      const known = this.stream.lastId().then(id => {
        live.after = id;
        if (wanted()) state.cursor ??= id;
      });
      this.findingStart = known.catch(ignore);
      await known;
    }
    if (wanted()) await (this.reader ??= this.start());
  }

  async remove(pattern: string): Promise<void> {
    const {state, reader} = this;
    state.filters.delete(pattern);
    this.trie.delete(parseFilter(pattern));
    if (state.filters.size > 0) return;
    this.reader = undefined;
    this.dropInherited();
    if (reader) await this.clients.end(await reader);
  }

  private dropInherited(): void {
    const {state} = this;
    for (const {filter} of state.inherited.values()) this.trie.delete(filter);
    state.inherited.clear();
    if (state.filters.size === 0) state.cursor = undefined;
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
      // Send both in one write, so that nothing is trimmed between the two.
      pipeline(client);
      const [trimmedTo, reply] = await Promise.all([
        stream.trimmedTo(client),
        client.callBuffer('XREAD', ...read, stream.key, cursor),
      ]);
      const entries = (reply as [[Buffer, StreamEntry[]]] | null)?.[0][1] ?? [];
      // Other clients may trim too, unrecorded, so check whenever we are far behind.
      behind ||= entries.length >= Math.min(BATCH, stream.maxLength);
      if (entries.length > 0) {
        const wasTrimmed = !!trimmedTo && compareIds(cursor, trimmedTo) < 0;
        if (wasTrimmed || (behind && !(await stream.isKeptAfter(cursor)))) {
          stream.reportLoss('Subscribers');
          host.missed();
        }
        behind = false;
      }
      while (this.findingStart) {
        const {findingStart} = this;
        await findingStart;
        if (this.findingStart === findingStart) this.findingStart = undefined;
      }
      if (!wanted() || host.signal.aborted) return;
      if (performance.now() > this.inheritUntil) this.dropInherited();
      for (const [id, fields] of entries) {
        state.cursor = this.entryId = id.toString('latin1');
        const packet = stream.toPacket(this.entryId, fields);
        if (packet) this.trie.match(packet.topic, this.deliver, packet);
      }
    }
  }

  private readonly deliver = (live: LiveFilter, packet: Packet): void => {
    const {after} = live;
    if (after !== undefined) {
      if (after === null || compareIds(this.entryId, after) <= 0) return;
      live.after = undefined;
    }
    this.host.receive(packet, live.filter.pattern);
  };
}
