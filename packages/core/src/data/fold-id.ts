const MAX_LENGTH = 256;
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
  const letters = part
    .normalize('NFKD')
    .toUpperCase()
    .toLowerCase()
    .replace(/[^\p{L}\p{N}]+/gu, '')
    .replace(/\P{ASCII}/gu, letter => ALIKE[letter] ?? letter);
  if (UUID.test(letters)) return letters.replace(UUID, '$1-$2-$3-$4-$5');
  // The juggler reads "1.0" and "0x1" as a numeric id of 1.
  if (Number.isSafeInteger(Number(part))) return String(Math.abs(Number(part)));
  // ß is s in some collations, and ss in others.
  return letters.replace(/^0+(?=.)/, '').replace(/s+/g, 's') || '0';
}
