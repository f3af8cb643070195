import {Indescribable} from '../service/values/describe';

const MAX_VALUES = 100_000;
const MAX_MILLIS = 500;
/** This many characters or bytes cost as much as one value. */
const CHARACTERS_PER_VALUE = 100;

/** Ends a description, even one that may otherwise leave a part out. */
export class OverBudget extends Indescribable {}

/** Limits the size of all that one call describes, and the time that this takes. */
export class Budget {
  private millis = MAX_MILLIS;
  private deadline = Infinity;

  constructor(private values = MAX_VALUES) {}

  /** Counts the time that `work` takes. */
  during<T>(work: () => T): T {
    if (this.deadline < Infinity) return work();
    this.deadline = performance.now() + this.millis;
    try {
      return work();
    } finally {
      this.millis = this.deadline - performance.now();
      this.deadline = Infinity;
    }
  }

  /** Pays for a value before it is copied or walked. Throws `OverBudget`. */
  spend(value: unknown): void {
    this.values -= 1 + sizeOf(value);
    if (this.values < 0) throw new OverBudget('is too large');
    // Only an object can have getters, which are what may be slow.
    const isTimed = typeof value === 'object' && this.deadline < Infinity;
    if (isTimed && performance.now() > this.deadline) {
      throw new OverBudget('takes too long to read');
    }
  }
}

function sizeOf(value: unknown): number {
  if (typeof value === 'string') return value.length / CHARACTERS_PER_VALUE;
  if (typeof value !== 'object' || value === null) return 0;
  // Each item is paid for later, so this only refuses what is far too long.
  if (Array.isArray(value)) return value.length / 4;
  if (value instanceof Map || value instanceof Set) return value.size / 4;
  const isBytes = ArrayBuffer.isView(value) || value instanceof ArrayBuffer;
  return isBytes ? value.byteLength / CHARACTERS_PER_VALUE : 0;
}
