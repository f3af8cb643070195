// Reads the text of a raw command, to tell what it does to the data and to its
// transaction.

/** `either` is a query that calls a function, which may write. */
export type Effect = 'none' | 'read' | 'write' | 'either';

const COMMENTS_AND_TEXT =
  /--[^\n]*|\/\*(?!M?!)[^]*?\*\/|'[^'\\]*'|"[^"\\]*"|`[^`]*`/g;
const NO_DATA =
  /^(?:set|begin|start|savepoint|release|use|(?:un)?listen|notify)$/;
const QUERY = /^(?:select|with|values|table|show|explain|describe|pragma)$/;
const LOCKING = /\bfor\s+(?:no\s+key\s+)?update\b/g;
const WRITING = /\b(?:insert(?!\s*\()|update|delete|merge|into)\b/;
const CALL = /(?<![\w$])(?<!\b(?:as|with|recursive)\s{1,9})([\w$]+|"")\s*\(/g;
// With any of these, databases disagree on where a string or a comment ends.
const AMBIGUOUS = /\\|\$\w*\$|--\S|#/;

// The keywords and functions that may precede a bracket without changing data.
const HARMLESS = new RegExp(
  `^(?:${[
    'select|from|join|on|using|where|and|or|not|in|exists|any|all|some|as|by|is',
    'union|intersect|except|having|limit|offset|between|like|ilike|distinct',
    'case|when|then|else|over|filter|group|values|lateral|row|array|materialized',
    'count|sum|avg|min|max|std\\w+|var\\w+|percentile_\\w+|\\w*agg|group_concat',
    'row_number|\\w*rank|ntile|lag|lead|(?:first|last|nth)_value|bool_\\w+',
    'cast|convert|coalesce|nullif|ifnull|if|iif|greatest|least|numeric|decimal',
    'abs|ceil\\w*|floor|round|trunc|mod|pow\\w*|sqrt|ln|log|exp|rand\\w*|a?(?:sin|cos|tan)|radians',
    'lower|upper|[lrb]?trim|\\w*length|concat\\w*|substr\\w*|left|right|[lr]pad',
    'replace|position|split_part|format|char|md5|unaccent|similarity|regexp_\\w+',
    'now|age|extract|interval|date|time|year|month|week|day|hour|strftime|datetime',
    'date_(?:trunc|part|format|add|sub)|datediff|timestampdiff|curdate|current_\\w+',
    'to_(?:char|date|timestamp|number|jsonb?)|\\w*to_ts\\w+|ts_\\w+|match|against',
    'jsonb?_\\w+|row_to_json|array_\\w+|unnest|generate_series|st_\\w+',
    'version|database|set_config|sleep|pg_sleep|pg_\\w*advisory_\\w+|last_insert_id',
  ].join('|')})$`,
);

// The commands of MongoDB and Redis that only read.
const READING_COMMAND =
  /^(?:find(?:one)?|aggregate|count\w*|estimated\w+|distinct|ping|[hm]?get\w*|exists|p?ttl|\w?scan|keys)$/i;

/** `args` are those of the datasource's `execute`. */
export function effectOf(args: unknown[], isSql: boolean): Effect {
  if (!isSql) {
    const words = args.slice(0, 2).filter(each => typeof each === 'string');
    return words.some(word => READING_COMMAND.test(word as string))
      ? 'read'
      : 'write';
  }
  const given = String(args[0]).toLowerCase();
  const sql = given.replace(COMMENTS_AND_TEXT, text =>
    /^[-/]/.test(text) ? ' ' : '""',
  );
  const effects = sql.split(';').map(effectOfStatement);
  if (AMBIGUOUS.test(given)) effects.push(effectOfWords(given));
  const ranked: Effect[] = ['write', 'either', 'read'];
  return ranked.find(effect => effects.includes(effect)) ?? 'none';
}

function effectOfStatement(sql: string): Effect {
  const [, verb = ''] = /^[\s(]*(\w+)/.exec(sql) ?? [];
  if (QUERY.test(verb)) return effectOfWords(sql);
  if (sql.trim() && !NO_DATA.test(verb)) return 'write';
  return callsOwnFunction(sql) ? 'either' : 'none';
}

function effectOfWords(sql: string): Effect {
  if (WRITING.test(sql.replace(LOCKING, ''))) return 'write';
  return callsOwnFunction(sql) ? 'either' : 'read';
}

// A function of the application's own may do anything.
function callsOwnFunction(sql: string): boolean {
  return [...sql.matchAll(CALL)].some(([, name]) => !HARMLESS.test(name));
}

const MAY_CONTROL =
  /\b(?:savepoint|rollback|release|commit|abort|end|begin|start)\b/i;
const SAVEPOINT_COMMAND =
  /^(?:(savepoint)|(release)(?: savepoint)?|rollback(?: work| transaction)? to(?: savepoint)?) (.+)$/s;
const BEGIN_OR_END =
  /^(?:(commit|end)|(rollback|abort)|begin|start transaction)(?: work| transaction)?(?:( and chain)| and no chain| (?:isolation|read|with) .*)?$/;

/** How one database splits SQL into words, and what it makes of a second BEGIN. */
export interface SqlSyntax {
  /** Matches a comment, a string, a quoted name, a word, or any other character. */
  token: RegExp;
  /** Puts a token in lower case, as far as the database ignores its case. */
  fold(token: string): string;
  commitsOnBegin?: boolean;
}

type TransactionCommand =
  | {verb: 'begin' | 'commit' | 'rollback'; savepoint?: undefined}
  | {verb: 'savepoint' | 'release' | 'rollbackTo'; savepoint: string};

/** Finds the statements in a text that control its transaction. */
export function transactionCommandsIn(
  sql: string,
  syntax: SqlSyntax,
): TransactionCommand[] {
  if (!MAY_CONTROL.test(sql)) return [];
  const statements: string[][] = [[]];
  for (const [token] of sql.matchAll(syntax.token)) {
    if (token === ';') statements.push([]);
    else if (!/^(?:--|#|\/\*)/.test(token)) {
      statements.at(-1)!.push(syntax.fold(token));
    }
  }
  return statements.flatMap(tokens => commandsOf(tokens.join(' ')));
}

function commandsOf(statement: string): TransactionCommand[] {
  const [, sets, releases, name] = SAVEPOINT_COMMAND.exec(statement) ?? [];
  if (name) {
    const verb = sets ? 'savepoint' : releases ? 'release' : 'rollbackTo';
    return [{verb, savepoint: name.replace(/^(["`])(.*)\1$/s, '$2')}];
  }
  const [found, commits, aborts, chains] = BEGIN_OR_END.exec(statement) ?? [];
  if (!found) return [];
  const verb = commits ? 'commit' : aborts ? 'rollback' : 'begin';
  return chains ? [{verb}, {verb: 'begin'}] : [{verb}];
}
