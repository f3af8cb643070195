import {show} from '@loopwire/core/internal';
import {pubSubError} from '../../errors';
import type {EngineHost, History, Packet} from '../types';
import {explain} from './clients';
import {ServerClock} from './clock';
import {BEFORE_ALL, compareIds, isEntryId, millisOf, packetOf} from './entries';
import type {Client} from './scripts';

const PAGE = 500;

interface Extent {
  /** Is absent while the stream is empty. */
  first?: string;
  last: string;
  trimmed: boolean;
}

/** The stream to which all of a namespace's topics are published, in order. */
export class Stream implements History {
  readonly key: string;
  readonly clock: ServerClock;
  startedAt?: number;

  constructor(
    readonly client: Client,
    readonly prefix: string,
    private readonly host: EngineHost,
    readonly bounds: [maxHistory: number, maxHistoryBytes: number],
  ) {
    this.key = `${prefix}stream`;
    this.clock = new ServerClock(client);
  }

  get maxLength(): number {
    return this.bounds[0];
  }

  /** The id up to which our scripts have trimmed it, if the account may read that. */
  trimmedTo(client: Client): Promise<string | null> {
    return client.hget(`${this.prefix}state`, 'trimmed').catch(() => null);
  }

  async lastId(): Promise<string> {
    const [entry] = await this.client.xrevrange(this.key, '+', '-', 'COUNT', 1);
    return entry?.[0] ?? BEFORE_ALL;
  }

  /** Gives no packet for a malformed stream entry, or a request that has expired. */
  toPacket(id: string, fields: Buffer[]): Packet | undefined {
    const packet = packetOf(id, fields, this.clock.skew);
    if (typeof packet === 'string') {
      this.reportSkipped(id, packet);
      return undefined;
    }
    const {expires} = packet;
    return expires && expires < this.clock.now() ? undefined : packet;
  }

  reportSkipped(id: string, reason: string): void {
    const message = `The entry ${id} of ${show(this.key)} is skipped, as ${reason}`;
    this.host.report(pubSubError('MALFORMED_MESSAGE', message));
  }

  /** Gives false if entries after `position` may be gone. */
  async isKeptAfter(position: string): Promise<boolean> {
    const {first, trimmed} = await this.extent();
    if (!first || compareIds(position, first) >= 0) return true;
    return !trimmed && position === BEFORE_ALL;
  }

  reportLoss(reader: string): void {
    const message = `${reader} may have missed messages: ${show(this.key)} was emptied or trimmed before they were handled`;
    this.host.report(pubSubError('MESSAGES_LOST', message));
  }

  async *read(since: string | Date): AsyncIterable<Packet> {
    const {first, last, trimmed} = await this.extent();
    let after: string | undefined;
    let start = 0;
    if (since instanceof Date) {
      await this.clock.measure();
      start = Math.max(since.getTime() + this.clock.skew, 0);
      const gone = trimmed && start <= millisOf(first ?? last);
      if (gone) throw this.expired(since.toISOString());
      this.startedAt = await this.emptiedAt(first);
    } else if (isEntryId(since)) {
      after = since;
    } else {
      throw this.expired(since);
    }
    for (let more = true; more;) {
      const page = await this.client
        .xrangeBuffer(this.key, after ?? start, last, 'COUNT', PAGE)
        .catch(error => Promise.reject(explain(error)));
      more = page.length === PAGE;
      // Pages overlap by one stream entry, which proves that none was trimmed.
      if (after && page.shift()?.[0].toString() !== after) {
        throw this.expired(after);
      }
      for (const [id, fields] of page) {
        const packet = this.toPacket((after = id.toString()), fields);
        if (packet) yield packet;
      }
    }
  }

  isUpTo(a: string, b: string): boolean {
    return isEntryId(a) && isEntryId(b) && compareIds(a, b) <= 0;
  }

  /** Gives the time at which Redis started, unless a stream entry is older. */
  private async emptiedAt(first?: string): Promise<number | undefined> {
    // A managed Redis may not allow INFO.
    const info = await this.client.info('server').catch(() => '');
    const uptime = /^uptime_in_seconds:(\d+)/m.exec(info)?.[1];
    if (!uptime) return undefined;
    const now = Math.floor(this.clock.now() / 1000);
    const started = (now - Number(uptime)) * 1000;
    if (first && millisOf(first) < started) return undefined;
    return started - this.clock.skew;
  }

  private async extent(): Promise<Extent> {
    let info: unknown[];
    try {
      info = (await this.client.xinfo('STREAM', this.key)) as unknown[];
    } catch (error) {
      if (!/no such key/.test((error as Error).message)) throw explain(error);
      return {last: BEFORE_ALL, trimmed: false};
    }
    // The reply is a flat list of names and values.
    const fields = new Map(info.map((name, i) => [name, info[i + 1]]));
    const length = Number(fields.get('length'));
    const added = fields.get('entries-added');
    return {
      first: (fields.get('first-entry') as [string] | null)?.[0],
      last: fields.get('last-generated-id') as string,
      // Redis 6 does not count what was added.
      trimmed: added
        ? Number(added) > length
        : length >= this.maxLength || !!(await this.trimmedTo(this.client)),
    };
  }

  private expired(since: string): Error {
    return pubSubError(
      'SINCE_EXPIRED',
      `Cannot replay since ${show(since)}: it is unknown, or from before what Redis keeps ("maxHistory" is ${this.bounds[0]}, and "maxHistoryBytes" ${this.bounds[1]})`,
    );
  }
}
