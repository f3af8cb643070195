/** Whether a value is what an object literal or `JSON.parse` makes, and no class. */
export function isPlainObject(
  value: unknown,
): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

/** Whether two lists have the same items in the same order. */
export function areSame(a: readonly unknown[], b: readonly unknown[]): boolean {
  return a.length === b.length && a.every((each, i) => Object.is(each, b[i]));
}

/** Copies lists and plain objects at any depth, and keeps any other value as it is. */
export function copyOfData<T>(value: T): T {
  if (Array.isArray(value)) return value.map(copyOfData) as T;
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(
    Object.entries(value).map(([name, each]) => [name, copyOfData(each)]),
  ) as T;
}
