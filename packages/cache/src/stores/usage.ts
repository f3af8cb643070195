import {is} from '@loopwire/core/internal';
import type {StoreBounds} from './types';

export const BOUNDS_RULES = {maxEntries: is.integer(), maxBytes: is.integer()};

/** The sizes of a store's records, in the order of their last use. */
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
