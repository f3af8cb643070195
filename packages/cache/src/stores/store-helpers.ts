// What the stores that wrap another back end have in common.
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {is, show} from '@loopwire/core/internal';
import {fromBase64, toBase64} from '../platform';
import type {StoreBounds} from './types';

/** Refuses a back end that lacks one of the methods. */
export function checkBackEnd(
  store: string,
  what: string,
  given: unknown,
  names = ['get', 'set', 'delete'],
): void {
  const methods = Object(given) as Record<string, unknown>;
  if (names.every(name => typeof methods[name] === 'function')) return;
  const list = `${names.slice(0, -1).join('(), ')}() and ${names.at(-1)}()`;
  throw new LoopwireError(
    ErrorCodes.INVALID_ARGUMENT,
    `${store} needs ${what} with ${list}, not ${show(given)}`,
  );
}

const PREFIX = 'lw1:';

/** Encodes bytes for back ends that keep JSON or text, where bytes would not survive. */
export function toText(bytes: Buffer): string {
  return PREFIX + toBase64(bytes);
}

/** Anything but our own text gives bytes that read as a damaged record. */
export function fromText(text: unknown): Buffer {
  const isOurs = typeof text === 'string' && text.startsWith(PREFIX);
  return fromBase64(isOurs ? text.slice(PREFIX.length) : '');
}

export const BOUNDS_RULES = {maxEntries: is.integer(), maxBytes: is.integer()};

/** Tracks the sizes of a store's records by last use, to evict the least recent. */
export class Usage {
  private readonly sizes = new Map<string, number>();
  private bytes = 0;

  constructor(readonly bounds: Required<StoreBounds>) {}

  /** Notes a read or a write. */
  use(name: string, size: number): void {
    this.forget(name);
    this.sizes.set(name, size);
    this.bytes += size;
  }

  forget(name: string): void {
    this.bytes -= this.sizes.get(name) ?? 0;
    this.sizes.delete(name);
  }

  /** Forgets, and gives, the records that must go for the rest to fit. */
  takeExcess(): string[] {
    const {maxEntries, maxBytes} = this.bounds;
    const excess: string[] = [];
    if (this.sizes.size <= maxEntries && this.bytes <= maxBytes) return excess;
    for (const name of this.sizes.keys()) {
      excess.push(name);
      this.forget(name);
      if (this.sizes.size <= maxEntries && this.bytes <= maxBytes) break;
    }
    return excess;
  }
}
