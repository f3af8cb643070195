// Compares ids and keys as databases do, which is more loosely than JavaScript.
import {isPlainObject} from '../objects';

const MAX_LENGTH = 256;
const MAX_PLAIN_NUMBER = 1e9;
const NUMERIC = /^\s*[+-]?(?:\d+\.?\d*|\.\d+)\s*$/;
// A model may hold a date, a time or an address as text, which has many forms.
const STRUCTURED = /^\s*\d{1,4}[-/:.]\d{1,2}(?![\da-f])/i;
const DECIMAL = /^-?\d+(?:\.\d+)?$/;
const UUID =
  /^([\da-f]{8})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{12})$/;
// Letters that collations take for others, and that Unicode does not decompose.
const ALIKE: Record<string, string> = {
  æ: 'ae',
  œ: 'oe',
  ø: 'o',
  đ: 'd',
  ð: 'd',
  ħ: 'h',
  ł: 'l',
  ς: 'σ',
};

/** How a database stores and compares the values of one column. */
export interface Column {
  name: string;
  /** Whether its values can be compared here as the database compares them. */
  isComparable: boolean;
  isNumber: boolean;
  /** Whether a number may stand for one of its values. */
  isEnum?: boolean;
  /** Whether that comparison holds only for text in ASCII. */
  isAsciiOnly?: boolean;
  /** Longer text, or a number outside the range, may be cut to fit. */
  maxLength?: number;
  range?: [min: number, max: number];
  /** Whether a null may be stored as some other value. */
  replacesNull?: boolean;
  /** Whether the database may set it in any write, as it does a generated column. */
  isAutomatic?: boolean;
  /**
   * Set for a field of a schemaless record, which may hold any type and is compared
   * exactly. Under a collation, that holds for all but text.
   */
  exactness?: 'all' | 'allButText';
}

/** The field by which a schemaless record is found. */
export const ID_FIELD = '_id';
/** In a write to a schemaless record, this stands for the fields that it does not name. */
export const OTHER_FIELDS = '$other';

/** An id as it stands in a tag or a topic. Commas join a composite id's parts. */
export function idText(id: unknown): string {
  if (id instanceof Date) return id.toJSON();
  if (Buffer.isBuffer(id)) return id.toString('hex');
  if (isPlainObject(id)) return Object.values(id).map(idText).join(',');
  return String(id);
}

/**
 * Gives one spelling for the ids that a database may take for the same: in
 * another case, with accents, padding or leading zeros, or a UUID without its
 * dashes. Ids that differ may get the same one too. An integer, and a UUID as
 * databases print it, stay as they are. Commas divide a composite id.
 */
export function foldId(id: string): string {
  if (/^[1-9]\d*$/.test(id)) return id;
  return id.split(',').map(foldPart).join(',').slice(0, MAX_LENGTH);
}

function foldPart(part: string): string {
  const letters = lettersOf(part).replace(
    /\P{ASCII}/gu,
    letter => ALIKE[letter] ?? letter,
  );
  if (UUID.test(letters)) return letters.replace(UUID, '$1-$2-$3-$4-$5');
  // The juggler reads "1.0" and "0x1" as a numeric id of 1.
  if (Number.isSafeInteger(Number(part))) return String(Math.abs(Number(part)));
  // ß is s in some collations, and ss in others.
  return letters.replace(/^0+(?=.)/, '').replace(/s+/g, 's') || '0';
}

/** Drops the case, the accents, and all that is not a letter or a digit. */
function lettersOf(text: string): string {
  if (/^[a-zA-Z\d]*$/.test(text)) return text.toLowerCase();
  return text
    .normalize('NFKD')
    .toUpperCase()
    .toLowerCase()
    .replace(/[^\p{L}\p{N}]+/gu, '');
}

/**
 * Gives a short token that is equal for any two values that a database may take
 * for equal. Values that differ may get the same one too. Gives `undefined` for
 * a value that may equal anything.
 */
export function tokenOf(value: unknown, column: Column): string | undefined {
  if (column.exactness) return exactTokenOf(value, column);
  const {
    isComparable,
    isNumber,
    isEnum,
    isAsciiOnly,
    maxLength = MAX_LENGTH,
  } = column;
  if (!isComparable || (isEnum && NUMERIC.test(String(value))))
    return undefined;
  if (typeof value === 'number' || typeof value === 'bigint') {
    // MySQL compares a number with text as numbers, so that 1 equals `1abc`.
    return isNumber ? numberToken(Number(value), column) : undefined;
  }
  if (typeof value !== 'string') return undefined;
  if (value.length > Math.min(maxLength, MAX_LENGTH)) return undefined;
  if (NUMERIC.test(value)) return numberToken(Number(value), column);
  if (isNumber || STRUCTURED.test(value)) return undefined;
  if (isAsciiOnly && /\P{ASCII}/u.test(value)) return undefined;
  const letters = lettersOf(value);
  return /^\d+$/.test(letters)
    ? numberToken(Number(letters), column)
    : hashOf(letters);
}

function exactTokenOf(value: unknown, column: Column): string | undefined {
  if (typeof value === 'number')
    return numberToken(value, column) ?? hashOf(String(value));
  const isText = typeof value === 'string' && column.exactness === 'all';
  return isText ? hashOf(value.slice(0, MAX_LENGTH)) : undefined;
}

function numberToken(value: number, {range}: Column): string | undefined {
  if (range && (value < range[0] || value > range[1])) return undefined;
  // An integer column would round a fraction.
  if (!Number.isInteger(value)) return undefined;
  const text = String(value);
  return Math.abs(value) < MAX_PLAIN_NUMBER ? text : hashOf(text);
}

// FNV-1a. It keeps tags short, and secrets or addresses out of a store's keys.
function hashOf(text: string): string {
  let hash = 0x811c9dc5;
  for (let index = 0; index < text.length; index++) {
    hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  }
  return `h${(hash >>> 0).toString(36)}`;
}

/**
 * Drivers give `bigint` and `numeric` columns as text. This makes a number of
 * such text, unless that would lose a digit.
 */
export function asNumber(text: string): number | string {
  if (!DECIMAL.test(text)) return text;
  const value = Number(text);
  const isExact =
    Math.abs(value) <= Number.MAX_SAFE_INTEGER &&
    digitsOf(value.toExponential()) === digitsOf(text);
  return isExact ? value : text.replace(/\.0+$|(\.\d*[1-9])0+$/, '$1');
}

function digitsOf(text: string): string {
  return text.replace(/e.*|\D/g, '').replace(/^0+|0+$/g, '');
}
