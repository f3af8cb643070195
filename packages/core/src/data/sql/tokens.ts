// Splits SQL into tokens as one database does, so that a string or a comment is
// never taken for code.

export interface Token {
  /** A `word` is a keyword or a bare name. A `name` was in quotes. */
  type: 'word' | 'name' | 'string' | 'symbol';
  /** A word is in lower case, a name has lost its quotes, and a string is empty. */
  text: string;
}

/** How one database writes SQL. Each pattern is the source of a regular expression. */
export interface SqlSyntax {
  /** What is passed over: a comment, or the opening of one whose content is run. */
  ignored: string;
  string: string;
  quotedName: string;
  /** Whether a block comment may hold another. */
  nestsComments?: boolean;
  /** Whether the case of a word counts for letters outside ASCII. */
  foldsOnlyAscii?: boolean;
  /** Whether a BEGIN commits the transaction that is open. */
  commitsOnBegin?: boolean;
  /** Whether one DECLARE covers all of a routine's statements up to its BEGIN. */
  hasDeclareSection?: boolean;
}

/** The pattern for text between two quotes, in which a doubled quote stands for one. */
export function quoted(quote: string, hasBackslashEscapes = false): string {
  const inside = hasBackslashEscapes
    ? `[^${quote}\\\\]*(?:\\\\[^][^${quote}\\\\]*)*`
    : `[^${quote}]*`;
  return `(?:${quote}${inside}${quote})+`;
}

export const STANDARD_SYNTAX: SqlSyntax = {
  ignored: String.raw`--[^\n]*|/\*[^]*?\*/`,
  string: quoted("'"),
  quotedName: `${quoted('"')}|${quoted('`')}|\\[[^\\]]*\\]`,
};

const WORD = String.raw`[\w\P{ASCII}][\w$\P{ASCII}]*`;
const patterns = new WeakMap<SqlSyntax, RegExp>();

function patternOf(syntax: SqlSyntax): RegExp {
  let pattern = patterns.get(syntax);
  if (pattern) return pattern;
  const {ignored, string, quotedName} = syntax;
  pattern = new RegExp(
    `(?<skip>[\\s\\ufeff]+|${ignored})|(?<string>${string})|(?<name>${quotedName})|(?<word>${WORD})|::|:=|[^]`,
    'uy',
  );
  patterns.set(syntax, pattern);
  return pattern;
}

/** Gives the tokens of each statement in a text. Empty statements are left out. */
export function tokenize(sql: string, syntax: SqlSyntax): Token[][] {
  const pattern = patternOf(syntax);
  const statements: Token[][] = [[]];
  for (let at = 0; at < sql.length;) {
    if (syntax.nestsComments && sql.startsWith('/*', at)) {
      at = endOfNestedComment(sql, at);
      continue;
    }
    pattern.lastIndex = at;
    const match = pattern.exec(sql)!;
    at = pattern.lastIndex;
    if (match[0] === ';') statements.push([]);
    else if (!match.groups!.skip)
      statements.at(-1)!.push(tokenOf(match, syntax));
  }
  return statements.filter(tokens => tokens.length > 0);
}

function tokenOf(match: RegExpExecArray, syntax: SqlSyntax): Token {
  const {string, name, word} = match.groups!;
  if (string) return {type: 'string', text: ''};
  if (name) {
    const quote = name.at(-1)!;
    const text = name.slice(1, -1).replaceAll(quote + quote, quote);
    return {type: 'name', text};
  }
  if (!word) return {type: 'symbol', text: match[0]};
  const text = syntax.foldsOnlyAscii
    ? word.replace(/[A-Z]+/g, letters => letters.toLowerCase())
    : word.toLowerCase();
  return {type: 'word', text};
}

function endOfNestedComment(sql: string, start: number): number {
  const marks = /\/\*|\*\//g;
  marks.lastIndex = start;
  for (let depth = 0, mark; (mark = marks.exec(sql));) {
    depth += mark[0] === '/*' ? 1 : -1;
    if (depth === 0) return marks.lastIndex;
  }
  return sql.length;
}

/** Makes a set from words that spaces divide. */
export function wordSet(words: string): ReadonlySet<string> {
  return new Set(words.trim().split(/\s+/));
}
