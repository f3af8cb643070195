// The keys under which a shared store keeps entries and versions.
import {digestOf} from '../../platform';
import {keyOfTag} from '../../stores/memory/entry';
import {KEY_NAME, TAG_NAME} from '../../stores/version-store';

// Memcached has the tightest rules: 250 bytes, and no spaces.
const MAX_PLAIN = 120;
// Braces would be a Redis Cluster hash tag.
const UNSAFE = /[^!-~]|[%#{}]/g;
const HASHED = '#';

function escape(text: string): string {
  return text.replace(
    UNSAFE,
    unit => `%${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Turns any text into short, printable ASCII, and hashes it only if it is long. */
export function encodeName(text: string): string {
  const plain = text.length <= MAX_PLAIN && escape(text);
  if (plain && plain.length <= MAX_PLAIN) return plain;
  // JSON keeps lone surrogates distinct, which UTF-8 would not.
  return HASHED + digestOf(JSON.stringify(text));
}

export function keyName(key: string): string {
  return KEY_NAME + encodeName(key);
}

export function tagName(tag: string): string {
  const key = keyOfTag(tag);
  return key === undefined ? TAG_NAME + encodeName(tag) : keyName(key);
}

export function namesOf(key: string, tags: readonly string[]): string[] {
  return [keyName(key), ...tags.map(tagName)];
}

/** Gives the key that a name stands for, unless it was hashed. */
export function keyOfName(name: string): string | undefined {
  const text = name.slice(KEY_NAME.length);
  if (text.startsWith(HASHED)) return undefined;
  return text.replace(/%([\da-f]{4})/g, (_match, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
}

export function recordPrefixOf(namespace: string): string {
  return `${prefixOf(namespace)}e:`;
}

export function prefixOf(namespace: string): string {
  return `${encodeName(namespace)}:cache:`;
}
