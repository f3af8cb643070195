type Fields = Record<string, unknown>;

// Anything deeper may be a cycle, so leave it to JSON.stringify to report.
const MAX_DEPTH = 16;

/**
 * Gives what `JSON.parse(JSON.stringify(value))` would, several times faster
 * for plain data.
 */
export class Snapshot {
  /** About the length of the JSON text, and at least a sixth of its bytes. */
  weight = 0;

  take(value: unknown, key: string | number = '', depth = 0): unknown {
    this.weight += 5;
    if (typeof value === 'string') {
      this.weight += value.length;
      return value;
    }
    // Adding zero turns -0 into 0.
    if (typeof value === 'number') return isFinite(value) ? value + 0 : null;
    if (typeof value === 'boolean' || value === null) return value;
    if (
      typeof value === 'object' &&
      depth < MAX_DEPTH &&
      (value as Fields).toJSON === undefined
    ) {
      if (Array.isArray(value)) return this.list(value, depth + 1);
      if (Object.getPrototypeOf(value) === Object.prototype) {
        return this.fields(value as Fields, depth + 1);
      }
    }
    return value === undefined ? value : this.throughText(value, key);
  }

  private list(value: unknown[], depth: number): unknown[] {
    const result = [];
    for (let i = 0; i < value.length; i++) {
      result.push(this.take(value[i], i, depth) ?? null);
    }
    return result;
  }

  private fields(value: Fields, depth: number): Fields {
    const result: Fields = {};
    for (const key in value) {
      if (!Object.prototype.hasOwnProperty.call(value, key)) continue;
      this.weight += key.length;
      const item = this.take(value[key], key, depth);
      if (item === undefined) continue;
      if (key === '__proto__') defineField(result, key, item);
      else result[key] = item;
    }
    return result;
  }

  private throughText(value: unknown, key: string | number): unknown {
    // The wrapper gives `toJSON` its key.
    const text = JSON.stringify({[key]: value});
    this.weight += text.length;
    return Object.values(JSON.parse(text))[0];
  }
}

function defineField(target: Fields, key: string, value: unknown): void {
  const open = {enumerable: true, writable: true, configurable: true};
  Object.defineProperty(target, key, {...open, value});
}

/** Copies data that is known to be plain JSON. */
export function copyJson(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(copyJson);
  const result: Fields = {...value};
  for (const key in result) {
    const item = result[key];
    if (
      typeof item === 'object' &&
      Object.prototype.hasOwnProperty.call(result, key)
    ) {
      result[key] = copyJson(item);
    }
  }
  return result;
}
