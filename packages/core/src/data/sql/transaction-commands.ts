import {SqlSyntax, tokenize} from './tokens';

const MAY_CONTROL =
  /\b(?:savepoint|rollback|release|commit|abort|end|begin|start)\b/i;
const SAVEPOINT_COMMAND =
  /^(?:(savepoint)|(release)(?: savepoint)?|rollback(?: work| transaction)? to(?: savepoint)?) (.+)$/s;
const BEGIN_OR_END =
  /^(?:(commit|end)|(rollback|abort)|begin|start transaction)(?: work| transaction)?(?:( and chain)| and no chain| (?:isolation|read|with) .*)?$/;

type TransactionCommand =
  | {verb: 'begin' | 'commit' | 'rollback'; savepoint?: undefined}
  | {verb: 'savepoint' | 'release' | 'rollbackTo'; savepoint: string};

/** Finds the statements in a text that control its transaction. */
export function transactionCommandsIn(
  sql: string,
  syntax: SqlSyntax,
): TransactionCommand[] {
  if (!MAY_CONTROL.test(sql)) return [];
  return tokenize(sql, syntax).flatMap(tokens => {
    // Quotes keep a savepoint named "savepoint" apart from the keyword.
    const texts = tokens.map(({type, text}) =>
      type === 'name'
        ? `"${syntax.foldsOnlyAscii ? text : text.toLowerCase()}"`
        : text,
    );
    return commandsOf(texts.join(' '));
  });
}

function commandsOf(statement: string): TransactionCommand[] {
  const [, sets, releases, name] = SAVEPOINT_COMMAND.exec(statement) ?? [];
  if (name) {
    const verb = sets ? 'savepoint' : releases ? 'release' : 'rollbackTo';
    return [{verb, savepoint: name.replace(/^"(.*)"$/s, '$1')}];
  }
  const [found, commits, aborts, chains] = BEGIN_OR_END.exec(statement) ?? [];
  if (!found) return [];
  const verb = commits ? 'commit' : aborts ? 'rollback' : 'begin';
  return chains ? [{verb}, {verb: 'begin'}] : [{verb}];
}
