/** Header fields by lower-case name. A repeated field may be a list. */
export type HeaderFields = Record<string, string | string[] | undefined>;

// RFC 9110 §7.6.1, and the proxy fields of RFC 9111 §3.1.
const HOP_BY_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** A field's value, with its lines joined. Safe for any name. */
export function field(fields: HeaderFields, name: string): string | undefined {
  const value = fields[name];
  if (typeof value === 'string') return value;
  return Array.isArray(value) ? value.join(', ') : undefined;
}

/** The members of a list. A comma inside quotes does not split it. */
export function membersOf(value: string | undefined): string[] {
  const members = value?.match(/(?:[^,"]|"(?:[^"\\]|\\.)*"?)+/g) ?? [];
  return members.map(member => member.trim()).filter(Boolean);
}

export function namesIn(value: string | undefined): string[] {
  return membersOf(value?.toLowerCase());
}

export function without(
  fields: HeaderFields,
  unwanted: (name: string) => boolean,
): HeaderFields {
  const kept: HeaderFields = {};
  for (const name of Object.keys(fields)) {
    if (fields[name] === undefined || name === '__proto__') continue;
    if (!unwanted(name)) kept[name] = fields[name];
  }
  return kept;
}

export function endToEnd(fields: HeaderFields): HeaderFields {
  const listed = namesIn(field(fields, 'connection'));
  return without(fields, name => HOP_BY_HOP.has(name) || listed.includes(name));
}
