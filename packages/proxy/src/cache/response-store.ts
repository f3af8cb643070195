import {CacheInternals, internalsOf} from '@loopwire/cache/internal';
import type {CacheService} from '@loopwire/cache/service';
import {CacheRequest, StoredResponse} from '../messages';
import {digest} from '../policy/credentials';
import {variantOf, withoutParams} from './keys';
import {CacheSettings} from './options';

const FORMAT = 1;
const MIN_INDEX_MS = 24 * 3600 * 1000;

/**
 * A request's key holds its one response, or else an index: the `Vary` names that
 * select among several variants, each of which has a longer key of its own.
 */
interface ProxyRecord {
  format: number;
  vary?: string[];
  response?: StoredResponse;
}

export type KeyedRequest = Pick<CacheRequest, 'key' | 'headers'>;

export interface Lookup {
  /** Where the response is, or would be: the request's key, or its variant's. */
  entryKey: string;
  stored?: StoredResponse;
}

/** Gives false if the entry was invalidated or replaced since `prepareSave`. */
export type Save = (
  response: StoredResponse,
  vary: string[],
  keepMillis?: number,
) => Promise<boolean>;

// A record in another release's format is a miss.
function recordIn(entry?: {value?: ProxyRecord}): ProxyRecord | undefined {
  return entry?.value?.format === FORMAT ? entry.value : undefined;
}

/** Keeps responses and their variants in a `CacheService`. */
export class ResponseStore {
  private readonly entries: CacheInternals = internalsOf(this.service);

  constructor(
    readonly service: CacheService,
    private readonly settings: CacheSettings,
  ) {}

  /** Looks in memory only. It serves the proxy's synchronous hits. */
  peek(request: KeyedRequest): StoredResponse | undefined {
    const record = recordIn(this.entries.peek<ProxyRecord>(request.key));
    if (!record?.vary) return record?.response;
    // The proxy has not yet added the client's address to this header.
    if (record.vary.includes('x-forwarded-for')) return undefined;
    const entryKey = this.variantKey(request, record.vary);
    return recordIn(this.entries.peek<ProxyRecord>(entryKey))?.response;
  }

  async find(request: KeyedRequest): Promise<Lookup> {
    const {entries} = this;
    const record = recordIn(await entries.lookup<ProxyRecord>(request.key));
    if (!record?.vary) return {entryKey: request.key, stored: record?.response};
    const entryKey = this.variantKey(request, record.vary);
    const variant = recordIn(await entries.lookup<ProxyRecord>(entryKey));
    return {entryKey, stored: variant?.response};
  }

  /**
   * Call this before the origin is asked, with the key that `find` gave. It opens
   * drafts, which refuse to be written if their key is invalidated meanwhile.
   */
  async prepareSave(
    request: KeyedRequest,
    tags: string[],
    foundKey = request.key,
  ): Promise<Save> {
    const [draft, foundDraft] = await Promise.all([
      this.entries.draft(request.key, tags),
      foundKey === request.key ? undefined : this.entries.draft(foundKey, tags),
    ]);
    return async (response, vary, keepMillis) => {
      const ttl = (least: number): number =>
        keepMillis === undefined ? 0 : Math.max(keepMillis, least) / 1000;
      const record: ProxyRecord = {format: FORMAT, response};
      if (vary.length === 0) return draft.set(record, ttl(1));
      const key = this.variantKey(request, vary);
      // Writing the index again would invalidate the drafts of other variants.
      if (foundDraft && key === foundKey) return foundDraft.set(record, ttl(1));
      // Open this before `draft.set`, or an invalidation between the two is missed.
      const variantDraft = await this.entries.draft(key, tags);
      const index: ProxyRecord = {format: FORMAT, vary};
      if (!(await draft.set(index, ttl(MIN_INDEX_MS)))) return false;
      return variantDraft.set(record, ttl(1));
    };
  }

  /** Gives the tags of a request's entries, or of the URLs that it invalidates. */
  tagsOf(request: CacheRequest, urls = [request.url]): string[] {
    const names = urls.map(url =>
      withoutParams(new URL(url).href, this.settings.ignoreParams),
    );
    if (request.customKey) names.push(request.customKey);
    return [...new Set(names)].map(name => `http:${digest(name)}`);
  }

  private variantKey({key, headers}: KeyedRequest, vary: string[]): string {
    return key + variantOf(vary, headers, this.settings.ignoreHeaders);
  }
}
