import {repeat} from '@loopwire/core/async';
import {isPeerKey, peerValueOf} from '@loopwire/core/http';
import {LRUCache} from 'lru-cache';
import {IncomingHttpHeaders, IncomingMessage} from 'node:http';
import {ALL_HEADERS, splitName} from '../inputs/names';
import {isIncidental} from '../inputs/rules';
import type {History} from '../stores/memory/history';
import {isProperty, propertyTextOf} from './chain-watch';
import {Variant} from './variant';

/** How many public responses one URL may have. The oldest makes way. */
export const MAX_VARIANTS = 32;
/** How many different sets of inputs one URL may have. */
const MAX_SELECTORS = 8;
const SWEEP_MILLIS = 1000;
const SLOT_BYTES = 400;

/** The inputs on which requests must agree to be given the same response. */
export class Selector {
  /** Is the same for selectors with the same inputs. */
  readonly id: string;
  private readonly headers: string[] = [];
  private readonly socketKeys: string[] = [];
  private readonly properties: string[];
  private readonly allHeaders: boolean;

  constructor(inputs: Iterable<string>) {
    const names = [...new Set(inputs)].sort();
    this.id = names.join('\n');
    this.allHeaders = names.includes(ALL_HEADERS);
    this.properties = names.filter(isProperty);
    for (const [kind, key] of names.map(splitName)) {
      if (kind === 'socket' && isPeerKey(key)) this.socketKeys.push(key);
      else if (kind === 'header' && key !== '*') this.headers.push(key);
    }
  }

  /**
   * Gives a text that is equal for requests that agree. Line breaks separate its
   * parts, since no header can hold one.
   */
  keyOf(
    request: IncomingMessage,
    socketShape: string,
    headers: IncomingHttpHeaders,
    recorded?: ReadonlyMap<string, string | undefined>,
  ): string {
    let key = socketShape;
    for (let index = 0; index < this.headers.length; index++) {
      const value = headers[this.headers[index]];
      if (value !== undefined) key += `\n${index}:${value}`;
    }
    for (const name of this.socketKeys) {
      key += `\n${name}:${peerValueOf(request, name)}`;
    }
    for (const name of this.properties) {
      key += `\n+${recorded ? recorded.get(name) : propertyTextOf(name, request)}`;
    }
    if (!this.allHeaders) return key;
    const all = Object.entries(headers).filter(([name]) => !isIncidental(name));
    return `${key}\n${JSON.stringify(all.sort())}`;
  }
}

/** The responses for one URL whose chains read the same inputs. */
interface Group {
  url: string;
  selector: Selector;
  slots: Map<string, Slot>;
}

/** A variant's place in the index. */
export interface Slot {
  group: Group;
  /** The values of the selector's inputs, which may include credentials. */
  key: string;
  variant: Variant;
  bytes: number;
}

/** Finds a variant by URL and inputs. When full, it drops the least recently used. */
export class EdgeIndex {
  bytes = 0;
  private readonly groups = new Map<string, Group[]>();
  private readonly slots = new LRUCache<Slot, Slot>({
    // `measure` keeps the bounds, since `max` would allocate all room at once.
    maxSize: Number.MAX_SAFE_INTEGER,
    sizeCalculation: () => 1,
    dispose: slot => this.release(slot),
  });
  /** Stops the sweep timer, which runs only while some variant has a verdict. */
  private stopSweeper?: () => Promise<void>;
  /** No sweep is needed before this time, while the history stays at this version. */
  private nextSweep = {until: 0, version: 0};

  constructor(
    private readonly bounds: {maxEntries: number; maxBytes: number},
    private readonly history: History,
  ) {}

  get size(): number {
    return this.slots.size;
  }

  find(
    url: string,
    request: IncomingMessage,
    socketShape: string,
  ): Slot | undefined {
    for (const {selector, slots} of this.groups.get(url) ?? []) {
      const slot = slots.get(
        selector.keyOf(request, socketShape, request.headers),
      );
      if (slot) return this.slots.get(slot);
    }
    return undefined;
  }

  /** Gives a URL's variants, but not those of a group with one for each of many users. */
  variantsOf(url: string): Variant[] {
    const groups = this.groups.get(url) ?? [];
    return groups
      .filter(({slots}) => slots.size <= MAX_VARIANTS)
      .flatMap(({slots}) => [...slots.values()].map(slot => slot.variant));
  }

  add(url: string, selector: Selector, key: string, variant: Variant): void {
    const known = this.groupOf(url, selector)?.slots;
    const old = known?.get(key);
    if (old) this.delete(old);
    else if (known && !variant.verdict && known.size >= MAX_VARIANTS) {
      this.delete([...known.values()][0]);
    }
    // Deleting a group's last slot deletes the group, so look for it again.
    const group = this.groupOf(url, selector) ?? this.addGroup(url, selector);
    const slot: Slot = {group, key, variant, bytes: 0};
    group.slots.set(key, slot);
    this.slots.set(slot, slot);
    variant.onGrowth = () => this.measure(slot);
    this.measure(slot);
    if (!variant.verdict) return;
    const {nextSweep} = this;
    nextSweep.until = Math.min(nextSweep.until, variant.verdict.until);
    const sweep = (): void => this.sweep();
    this.stopSweeper ??= repeat(SWEEP_MILLIS, sweep, {unref: true});
  }

  delete(slot: Slot): void {
    this.slots.delete(slot);
  }

  clear(): void {
    this.slots.clear();
    this.stopSweeping();
  }

  private groupOf(url: string, {id}: Selector): Group | undefined {
    return this.groups.get(url)?.find(({selector}) => selector.id === id);
  }

  private addGroup(url: string, selector: Selector): Group {
    const oldest = this.groups.get(url)?.[MAX_SELECTORS - 1];
    for (const slot of [...(oldest?.slots.values() ?? [])]) this.delete(slot);
    const group: Group = {url, selector, slots: new Map()};
    this.groups.set(url, [group, ...(this.groups.get(url) ?? [])]);
    return group;
  }

  /** Counts a slot's present size, and evicts what no longer fits. */
  private measure(slot: Slot): void {
    if (!this.slots.has(slot)) return;
    const {group, key, variant} = slot;
    const bytes = SLOT_BYTES + group.url.length + key.length + variant.size;
    this.bytes += bytes - slot.bytes;
    slot.bytes = bytes;
    const {maxEntries, maxBytes} = this.bounds;
    while (this.size > maxEntries || this.bytes > maxBytes) this.slots.pop();
  }

  private release({group, key, bytes}: Slot): void {
    this.bytes -= bytes;
    group.slots.delete(key);
    if (group.slots.size > 0) return;
    const others = this.groups.get(group.url)!.filter(each => each !== group);
    if (others.length > 0) this.groups.set(group.url, others);
    else this.groups.delete(group.url);
  }

  /** Drops the variants whose verdict has ended, so that no credential outlives it. */
  private sweep(): void {
    const {version} = this.history;
    const {nextSweep} = this;
    if (Date.now() < nextSweep.until && version === nextSweep.version) return;
    let until = Infinity;
    for (const {slots} of [...this.groups.values()].flat()) {
      for (const slot of slots.values()) {
        const {verdict} = slot.variant;
        if (verdict?.isValid()) until = Math.min(until, verdict.until);
        else if (verdict) this.delete(slot);
      }
    }
    this.nextSweep = {until, version};
    if (until === Infinity) this.stopSweeping();
  }

  private stopSweeping(): void {
    void this.stopSweeper?.();
    this.stopSweeper = undefined;
  }
}
