import {decodeUtf8, encodeUtf8, randomId} from '../../platform';
import type {RecordStore} from '../../stores/version-store';

const HOUR = 3_600_000;
const FORMAT = /^1 (\S+) (\d+)$/;

/**
 * A tag has two versions: one that expires, for entries that live up to a day,
 * and one that does not. The name and the id of the second have this prefix.
 */
export const LASTING = '!';

export interface Version {
  id: string;
  /** When it expires, or 0 if it does not. */
  until: number;
  created?: boolean;
}

/**
 * Keeps versions as records of a plain store. A version is never rewritten, not
 * even to extend its life, so no race can bring back one that was removed.
 */
export class KeyValueVersions {
  /** Concurrent loads must not each create the version that they share. */
  private ensuring = new Map<string, Promise<Version>>();

  constructor(
    private readonly store: RecordStore,
    private readonly prefix: string,
  ) {}

  /** After a lost connection, new callers must not wait for calls that may hang. */
  forgetPending(): void {
    this.ensuring = new Map();
  }

  async remove(names: string[]): Promise<void> {
    await Promise.all(names.map(name => this.store.delete(this.prefix + name)));
  }

  async read(name: string): Promise<Version | undefined> {
    const bytes = await this.store.get(this.prefix + name);
    const match = bytes && FORMAT.exec(decodeUtf8(bytes));
    return match ? {id: match[1], until: Number(match[2])} : undefined;
  }

  /** Whether each name still has the version with that id. */
  async areCurrent(pairs: [name: string, id?: string][]): Promise<boolean> {
    const current = await Promise.all(
      pairs.map(([name, id]) => this.read(nameHolding(name, id))),
    );
    return current.every((each, index) => each && each.id === pairs[index][1]);
  }

  /** Gives a version that lasts for `lifetime`, and creates one if need be. */
  async ensure(name: string, lifetime: number): Promise<Version> {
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
    await this.store.set(this.prefix + name, bytes, expires ? ttl : undefined);
    return {...version, created: true};
  }
}

/** Tells under which of a tag's two names the version with this id is kept. */
export function nameHolding(name: string, id?: string): string {
  return id?.startsWith(LASTING) ? LASTING + name : name;
}

function outlasts({until}: Version, lifetime: number): boolean {
  return until === 0 || (lifetime > 0 && until >= Date.now() + lifetime);
}
