import {decodeUtf8, encodeUtf8, randomId} from '../../platform';
import {
  ConnectionListener,
  KEY_NAME,
  VersionStore,
  VersionRequest,
  Lease,
} from '../../stores/version-store';
import type {CacheStore} from '../../stores/types';
import {decodeRecord} from './record';
import {encodeName, namesOf, prefixOf} from './store-names';
import {timedListing, TimedRecords} from '../../stores/timeouts';

/** Every entry has a version of the epoch, so revoking it clears the namespace. */
const EPOCH = 'epoch';
/**
 * A fence is a version that is revoked before any tag is. A tag that turns up
 * during a load is not in the lease, but is safe if the fence is still current.
 */
export const TAG_FENCE = 'fence';
/** Keys have their own fence, because `set` revokes them far more often. */
const KEY_FENCE = 'key-fence';
/**
 * A key has a second version with this suffix, for the entries that were built
 * from its entry. Replacing the key's value revokes only that one.
 */
const DEPENDENTS = '#d';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const UNKNOWN_LIFETIME = 3 * DAY;

const FORMAT = /^1 (\S+) (\d+)$/;

/**
 * A tag has two versions: one that expires, for entries that live up to a day,
 * and one that does not. The name and the id of the second have this prefix.
 */
const LASTING = '!';

interface Version {
  id: string;
  /** When it expires, or 0 if it does not. */
  until: number;
  created?: boolean;
}

/** A slot is the name under which one version is stored. */
type SlotVersion = [slot: string, id: string];

/**
 * The version store for a plain `CacheStore`, which has no atomic operations. An
 * entry gets versions that were read before its value was: those of its lease, and
 * those of the entries that it used. So the worst outcome of a race is a miss.
 * A version is never rewritten, not even to extend its life, so no race can bring
 * back one that was removed.
 */
export class KeyValueVersionStore implements VersionStore {
  readonly batchSize = 25;
  readonly records: VersionStore['records'];
  private readonly prefix: string;
  /** Concurrent loads must not each create the version that they share. */
  private ensuring = new Map<string, Promise<Version>>();

  constructor(
    private readonly store: CacheStore,
    namespace: string,
    private readonly timeout: number,
  ) {
    this.records = new TimedRecords(store, timeout);
    this.prefix = `${prefixOf(namespace)}v:`;
  }

  async connect(_listener: ConnectionListener): Promise<void> {
    await this.store.start?.();
  }

  async probe(): Promise<void> {
    await this.read(EPOCH);
  }

  disconnect(): void {
    // New callers must not wait for calls that may hang.
    this.ensuring = new Map();
  }

  async close(): Promise<void> {
    await this.store.close?.();
  }

  async acquireLease(names: string[], lifetime?: number): Promise<Lease> {
    const slots = slotsOf(names);
    const [fence, keyFence, ...known] = await Promise.all(
      [TAG_FENCE, KEY_FENCE, ...slots].map(slot =>
        this.versionOfSlot(slot, lifetime),
      ),
    );
    const leased = known.map(({id}, index): SlotVersion => [slots[index], id]);
    return {
      assignVersions: async (all, request) => {
        const ids = await this.chooseVersions(slotsOf(all), leased, request);
        const fences: SlotVersion[] = [];
        // The lease has no version for a key or a tag that came up in the load.
        if (request.hasUnversionedKeys === true || all[0] !== names[0]) {
          fences.push([KEY_FENCE, keyFence.id]);
        }
        if (!all.slice(names.length).every(isKey)) {
          fences.push([TAG_FENCE, fence.id]);
        }
        if (!ids || !(await this.allCurrent(fences))) return undefined;
        if (fences.length > 0) {
          this.onFencedWrite?.(() =>
            this.remove([all[0], all[0] + DEPENDENTS]),
          );
        }
        const replace = () => this.remove([all[0] + DEPENDENTS]);
        return {versions: ids, replace};
      },
      release: async stored => {
        // `known[1]` is the key's version, which is of no use without an entry.
        if (!stored && known[1].created) await this.remove([names[0]]);
      },
    };
  }

  areCurrent(names: string[], ids: string[]): Promise<boolean> {
    return this.allCurrent(pairsOf(names, ids));
  }

  /** The order matters: `acquireLease` and `chooseVersions` rely on it. */
  async revoke(names: string[]): Promise<void> {
    const fences = names.map(name => (isKey(name) ? KEY_FENCE : TAG_FENCE));
    await this.remove([...new Set(fences)]);
    await this.remove(names);
    await this.remove(
      names.map(name => (isKey(name) ? name + DEPENDENTS : LASTING + name)),
    );
  }

  revokeAll(): Promise<void> {
    return this.remove([EPOCH]);
  }

  announce(): Promise<void> {
    return this.remove([KEY_FENCE]);
  }

  keyNames(): AsyncIterable<string[]> | undefined {
    const keys = this.store.keys?.(this.prefix + KEY_NAME);
    return keys && this.namesIn(keys);
  }

  /** Is told of an entry that is valid only because a fence was still current. */
  protected onFencedWrite?(revokeEntry: () => Promise<void>): void;

  private async *namesIn(keys: AsyncIterable<string>): AsyncIterable<string[]> {
    const probe = (): Promise<void> => this.probe();
    for await (const key of timedListing(keys, this.timeout, probe)) {
      const end = key.endsWith(DEPENDENTS) ? -DEPENDENTS.length : undefined;
      yield [key.slice(this.prefix.length, end)];
    }
  }

  /**
   * Gives one version for each slot. Where a slot has two, it takes the one that
   * is revoked last, and then checks that those it left out are still current.
   */
  private async chooseVersions(
    slots: string[],
    leased: SlotVersion[],
    {sources = [], lifetime}: VersionRequest,
  ): Promise<string[] | undefined> {
    const wanted = new Set(slots);
    const pairs = [
      ...leased.filter(([slot]) => wanted.has(slot)),
      ...sources.flatMap(({names, versions}) => pairsOf(names, versions)),
    ];
    const chosen = new Map<string, string>();
    for (const [slot, id] of pairs) {
      if (!wanted.has(slot)) continue;
      if (!chosen.has(slot) || id.startsWith(LASTING)) chosen.set(slot, id);
    }
    const ids = await Promise.all(
      slots.map(
        async slot =>
          chosen.get(slot) ?? (await this.versionOfSlot(slot, lifetime)).id,
      ),
    );
    const rest = pairs.filter(([slot, id]) => chosen.get(slot) !== id);
    return (await this.allCurrent(rest)) ? ids : undefined;
  }

  /** Chooses how long the slot's version must last, for an entry of that lifetime. */
  private versionOfSlot(slot: string, lifetime?: number): Promise<Version> {
    if ([EPOCH, TAG_FENCE, KEY_FENCE].includes(slot)) {
      return this.ensure(slot, 0);
    }
    if (isKey(slot)) return this.ensure(slot, lifetime ?? UNKNOWN_LIFETIME);
    return lifetime && lifetime <= DAY
      ? this.ensure(slot, DAY)
      : this.ensure(LASTING + slot, 0);
  }

  private async remove(names: string[]): Promise<void> {
    await Promise.all(
      names.map(name => this.records.delete(this.prefix + name)),
    );
  }

  private async read(name: string): Promise<Version | undefined> {
    const bytes = await this.records.get(this.prefix + name);
    const match = bytes && FORMAT.exec(decodeUtf8(bytes));
    return match ? {id: match[1], until: Number(match[2])} : undefined;
  }

  /** Whether each name still has the version with that id. */
  private async allCurrent(pairs: SlotVersion[]): Promise<boolean> {
    const current = await Promise.all(
      pairs.map(([name, id]) => this.read(nameHolding(name, id))),
    );
    return current.every((each, index) => each && each.id === pairs[index][1]);
  }

  /** Gives a version that lasts for `lifetime`, and creates one if need be. */
  private async ensure(name: string, lifetime: number): Promise<Version> {
    const {ensuring} = this;
    for (let other; (other = ensuring.get(name));) {
      const version = await other;
      if (outlasts(version, lifetime)) return {...version, created: false};
    }
    const work = this.readOrCreate(name, lifetime).finally(() =>
      ensuring.delete(name),
    );
    ensuring.set(name, work);
    return work;
  }

  private async readOrCreate(name: string, lifetime: number): Promise<Version> {
    const current = await this.read(name);
    if (current && outlasts(current, lifetime)) return current;
    // Be generous: replacing a version invalidates the entries that have it.
    const ttl = 10 * lifetime + HOUR;
    const expires = lifetime > 0 && Number.isSafeInteger(Date.now() + ttl);
    const id = (name.startsWith(LASTING) ? LASTING : '') + randomId();
    const version = {id, until: expires ? Date.now() + ttl : 0};
    const bytes = encodeUtf8(`1 ${version.id} ${version.until}`);
    await this.records.set(
      this.prefix + name,
      bytes,
      expires ? ttl : undefined,
    );
    return {...version, created: true};
  }
}

/** Tells under which of a tag's two names the version with this id is kept. */
function nameHolding(name: string, id?: string): string {
  return id?.startsWith(LASTING) ? LASTING + name : name;
}

function outlasts({until}: Version, lifetime: number): boolean {
  return until === 0 || (lifetime > 0 && until >= Date.now() + lifetime);
}

/** Gives the store's keys of an entry's versions, or none for any other record. */
export function versionKeysOf(recordKey: string, bytes: Buffer): string[] {
  try {
    const {key, tags, versions} = decodeRecord(bytes);
    const prefix = recordKey.slice(0, -`e:${encodeName(key)}`.length);
    return pairsOf(namesOf(key, tags), versions).map(
      ([slot, id]) => `${prefix}v:${nameHolding(slot, id)}`,
    );
  } catch {
    return [];
  }
}

/** Gives the slots of which an entry with these names has a version. */
function slotsOf([key, ...others]: string[]): string[] {
  const rest = others.map(name => (isKey(name) ? name + DEPENDENTS : name));
  return [EPOCH, key, ...rest];
}

function pairsOf(names: string[], ids: readonly string[]): SlotVersion[] {
  return slotsOf(names).map((slot, index) => [slot, ids[index]]);
}

function isKey(name: string): boolean {
  return name.startsWith(KEY_NAME);
}
