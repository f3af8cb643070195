const MENTIONS = /\b(?:savepoint|rollback|release)\b/i;
// Comments, strings, quoted names, words, and any other character.
const TOKEN =
  /--.*|\/\*[^]*?\*\/|(\$\w*\$)[^]*?\1|[eE]'(?:\\[^]|''|[^'\\])*'|'[^']*'|(?:"[^"]*")+|[\w$\P{ASCII}]+|\S/gu;
const COMMAND =
  /^(?:(savepoint)|(release)(?: savepoint)?|(rollback)(?: work| transaction)? to(?: savepoint)?) (.+)$/s;

export interface Command {
  verb: 'savepoint' | 'release' | 'rollback';
  name: string;
}

/** The savepoint commands among the statements of a text. */
export function commandsIn(sql: string): Command[] {
  if (!MENTIONS.test(sql)) return [];
  const statements: string[][] = [[]];
  for (const [token] of sql.matchAll(TOKEN)) {
    if (token === ';') statements.push([]);
    else if (!/^(?:--|\/\*)/.test(token)) statements.at(-1)!.push(fold(token));
  }
  return statements.flatMap(tokens => {
    const found = COMMAND.exec(tokens.join(' '));
    if (!found) return [];
    const verb = (found[1] ?? found[2] ?? found[3]) as Command['verb'];
    return {verb, name: found[4].replace(/^"(.*)"$/s, '$1')};
  });
}

// PostgreSQL lowers only the ASCII letters of a name, and none in quotes.
function fold(token: string): string {
  if (token.startsWith('"')) return token;
  return token.replace(/[A-Z]+/g, letters => letters.toLowerCase());
}

/** The savepoints of one transaction, and how many changes came before each. */
export class Savepoints {
  private readonly stack: {name: string; size: number}[] = [];

  /** Gives how many of `size` changes the command leaves standing. */
  apply({verb, name}: Command, size: number): number {
    const {stack} = this;
    if (verb === 'savepoint') {
      stack.push({name, size});
      return size;
    }
    const index = stack.map(each => each.name).lastIndexOf(name);
    if (index < 0) return size;
    stack.length = verb === 'release' ? index : index + 1;
    return verb === 'release' ? size : stack[index].size;
  }
}
