/** `owner_id`, `owner-id` and `OwnerId` all give `ownerId`. */
export function camelCase(key: string): string {
  const words = key
    .split(/[^\p{L}\p{M}\p{N}]+/u)
    .filter(Boolean)
    .map(word => (/\p{Ll}/u.test(word) ? word : word.toLowerCase()));
  const joined = words
    .map((word, index) =>
      word.replace(/^./u, first =>
        index === 0 ? first.toLowerCase() : first.toUpperCase(),
      ),
    )
    .join('');
  return joined || key;
}

/**
 * Gives a deep copy with camel-cased keys, other than `exceptions`. A key whose
 * new name is taken keeps its own, so that no value is lost.
 */
export function sanitizeObjKeys(
  value: unknown,
  exceptions: readonly string[] = [],
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
): any {
  if (typeof value !== 'object' || value === null) return value;
  if (value instanceof Date) return new Date(value);
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (Array.isArray(value)) {
    return value.map(item => sanitizeObjKeys(item, exceptions));
  }
  // A model's hidden properties stay hidden.
  const data: unknown =
    'toJSON' in value && typeof value.toJSON === 'function'
      ? value.toJSON()
      : value;
  if (typeof data !== 'object' || data === null) return data;
  const copy = new Map<string, unknown>();
  for (const [key, item] of Object.entries(data)) {
    const name = exceptions.includes(key) ? key : camelCase(key);
    const taken = copy.has(name) || Object.hasOwn(data, name);
    copy.set(taken ? key : name, sanitizeObjKeys(item, exceptions));
  }
  return Object.fromEntries(copy);
}
