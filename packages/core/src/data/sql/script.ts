// Sorts the statements of a text by their first word. Only the kinds listed here
// are understood, and any other may do anything.
import {Statement} from './statement';
import {SqlSyntax, Token, tokenize, wordSet} from './tokens';

export interface Script {
  statements: Statement[];
  /** The first word of a statement that may read and write any table. */
  unknownVerb?: string;
  /** Whether a statement may change what the catalog says. */
  changesSchema: boolean;
  /** Whether a statement reports on the database, and names no table for that. */
  inspects: boolean;
}

/** The names in these statements tell all that they do to tables. */
const UNDERSTOOD =
  wordSet(`select with values table explain insert update delete
  replace merge truncate refresh call set declare`);
/** These change no table, and their results hold nothing of one. */
const HARMLESS = wordSet(`begin start savepoint use listen unlisten notify lock
  unlock reset discard deallocate close move vacuum analyze checkpoint`);
const INSPECTING = wordSet('show describe desc pragma fetch checksum');
/** These may write to tables that they do not name, but they define none. */
const WRITING = wordSet(
  'commit end rollback abort release prepare execute copy load xa',
);

/** A routine's body may have these beside the statements that are `UNDERSTOOD`. */
const PROCEDURAL = wordSet(`return perform raise signal resignal assert
  get open fetch close move exit continue leave iterate until end null notify lock`);
/** In a body, these are harmless unless they may commit what the caller wrote earlier. */
const CONTROLS_TRANSACTION = wordSet('start commit rollback savepoint release');
/** In a body, a statement follows these at once. */
const OPENS_BLOCK = wordSet('begin atomic else loop repeat exception');
/** In a body, a statement follows these after a condition and a `CLOSES_CONDITION`. */
const OPENS_CONDITION = wordSet('if elsif elseif case when while for foreach');
const CLOSES_CONDITION = wordSet('then loop do');

function emptyScript(): Script {
  return {statements: [], changesSchema: false, inspects: false};
}

/** Parses what an application sends. `isInTransaction` is for one that the datasource has begun. */
export function parseScript(
  sql: string,
  syntax: SqlSyntax,
  isInTransaction: boolean,
): Script {
  const script = emptyScript();
  let hasBegun = false;
  for (const tokens of tokenize(sql, syntax)) {
    const statement = new Statement(tokens);
    const verb = tokens.find(({text}) => text !== '(')?.text ?? '(';
    // MariaDB's BEGIN NOT ATOMIC and ANALYZE run the statement that follows.
    if (
      UNDERSTOOD.has(verb) ||
      (HARMLESS.has(verb) && runsAnother(statement))
    ) {
      script.statements.push(statement);
    } else if (HARMLESS.has(verb)) hasBegun ||= /^(?:begin|start)$/.test(verb);
    else if (INSPECTING.has(verb)) script.inspects = true;
    else if (!endsOnlyOwnWork(verb, statement, hasBegun, isInTransaction)) {
      script.unknownVerb ??= verb;
      script.changesSchema ||= !WRITING.has(verb);
    }
  }
  return script;
}

function runsAnother(statement: Statement): boolean {
  const isRunner = /^(?:begin|analyze)$/.test(statement.wordAt(0));
  return (
    isRunner &&
    [...UNDERSTOOD].some(verb => verb !== 'table' && statement.has(verb))
  );
}

/** A COMMIT may publish what earlier calls wrote on its connection, unless its text has the BEGIN too. */
function endsOnlyOwnWork(
  verb: string,
  statement: Statement,
  hasBegun: boolean,
  isInTransaction: boolean,
): boolean {
  const isOfSavepoint =
    verb === 'release' || (verb === 'rollback' && statement.has('to'));
  if (isOfSavepoint) return hasBegun || isInTransaction;
  return hasBegun && /^(?:commit|end|rollback)$/.test(verb);
}

/** Parses the body of a function, a procedure or a trigger. */
export function parseBody(
  sql: string,
  syntax: SqlSyntax,
  isInTransaction: boolean,
): Script {
  const script = emptyScript();
  let isDeclaring = false;
  for (const tokens of tokenize(sql, syntax)) {
    const statement = new Statement(tokens);
    script.statements.push(statement);
    if (statement.wordAt(0) === 'begin') isDeclaring = false;
    const at = verbIn(statement);
    const verb = statement.wordAt(at);
    isDeclaring ||= verb === 'declare' && !!syntax.hasDeclareSection;
    // EXECUTE runs text that is made at run time, and may stand within a statement.
    if (statement.has('execute')) script.unknownVerb ??= 'execute';
    const isKnown =
      isDeclaring ||
      at >= tokens.length ||
      UNDERSTOOD.has(verb) ||
      PROCEDURAL.has(verb) ||
      (CONTROLS_TRANSACTION.has(verb) && !isInTransaction) ||
      isAssignment(tokens.slice(at));
    if (isKnown) continue;
    script.unknownVerb ??= tokens[at].text;
    script.changesSchema ||= /^(?:create|alter)$/.test(verb);
  }
  return script;
}

/** Passes over labels, blocks and conditions, to where the statement itself begins. */
function verbIn(statement: Statement): number {
  const {length} = statement.tokens;
  let at = 0;
  while (at < length) {
    const word = statement.wordAt(at);
    if (OPENS_BLOCK.has(word) || word === '(') at++;
    // A label is `<<name>>` in PL/pgSQL, and `name:` in MySQL.
    else if (word === '<') at += 5;
    else if (statement.wordAt(at + 1) === ':') at += 2;
    // An option of PL/pgSQL, as in `#variable_conflict use_column`.
    else if (word === '#') at += 3;
    else if (OPENS_CONDITION.has(word)) at = endOfCondition(statement, at + 1);
    else break;
  }
  return at;
}

function endOfCondition(statement: Statement, start: number): number {
  let openCases = 0;
  for (let at = start; at < statement.tokens.length; at++) {
    const word = statement.wordAt(at);
    if (word === 'case') openCases++;
    else if (word === 'end') openCases--;
    else if (openCases === 0 && CLOSES_CONDITION.has(word)) return at + 1;
  }
  return start;
}

/** Whether the tokens begin with a variable, or a part of one, that is given a value. */
function isAssignment(tokens: Token[]): boolean {
  let at = 1;
  while (tokens[at]?.text === '.') at += 2;
  return /^(?::?=|\[)$/.test(tokens[at]?.text ?? '');
}

/**
 * Gives the columns of the new row that a BEFORE trigger's body may set. Gives
 * `undefined` if it uses the row as a whole, and so may set any.
 */
export function columnsSetBy(
  body: string,
  syntax: SqlSyntax,
): string[] | undefined {
  const columns: string[] = [];
  for (const tokens of tokenize(body, syntax)) {
    const texts = tokens.map(({text}) => text.toLowerCase());
    // Within brackets a value is only read, unless a procedure has it as an output.
    const isCall = texts.includes('call');
    let depth = 0;
    for (const [at, text] of texts.entries()) {
      if (text === '(') depth++;
      else if (text === ')') depth--;
      else if (text === 'return' && returnsOtherRow(texts.slice(at + 1)))
        return undefined;
      if (text !== 'new' || (depth > 0 && !isCall)) continue;
      if (texts[at + 1] === '.') columns.push(texts[at + 2]);
      else if (texts[at - 1] !== 'return') return undefined;
    }
  }
  return columns;
}

/** To return OLD changes nothing, and is what a trigger on DELETE does. */
function returnsOtherRow(returned: string[]): boolean {
  return !/^(?:new|old|null|coalesce \( new , old \))$/.test(
    returned.join(' '),
  );
}
