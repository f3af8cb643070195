// Recognises the four statements by which Sequelize reads or writes one record.
// They hold nothing but names and values, so they can touch no other table. Any
// other text, as with a join or a `literal`, is left to the catalog.
import {Row} from '../../juggler';
import {WriteAction} from '../../listeners';

export interface RecordStatement {
  schema?: string;
  table: string;
  /** A query has this, and a write has `action`. Columns are in lower case. */
  where?: Row;
  action?: WriteAction;
}

const MAX_LENGTH = 20_000;
/** A number, text without escapes, or a parameter. */
const VALUE = String.raw`-?\d+|'[^'\\]*'|\$\d+|\?`;

/** Gives a parser for a database that puts names between `quote`s. */
export function recordStatementParser(
  quote: string,
): (sql: string, parameters: unknown) => RecordStatement | undefined {
  const name = `${quote}[^${quote}?]+${quote}`;
  const list = (item: string): string => `${item}(?:, ?${item})*`;
  const table = String.raw`(?:(?<schema>${name})\.)?(?<table>${name})`;
  const where = String.raw` WHERE (?:${name}\.)?(?<column>${name}) = (?<value>${VALUE})`;
  const end = `(?: RETURNING ${list(name)}| LIMIT 1)?;?$`;
  const parameter = String.raw`(?:\$\d+|\?)`;
  const select = new RegExp(
    `^SELECT ${list(`${name}(?: AS ${name})?`)} FROM ${table}(?: AS ${name})?${where}${end}`,
  );
  const update = new RegExp(
    `^UPDATE ${table} SET (?<columns>${list(`${name}=${parameter}`)})${where}${end}`,
  );
  const remove = new RegExp(`^DELETE FROM ${table}${where}${end}`);
  const insert = new RegExp(
    String.raw`^INSERT INTO ${table} \((?<columns>${list(name)})\) VALUES \((?<values>${list(`(?:DEFAULT|NULL|${parameter})`)})\)${end}`,
  );
  const names = new RegExp(name, 'g');
  const columnOf = (quoted: string): string =>
    quoted.slice(1, -1).toLowerCase();

  return (sql, parameters) => {
    const pattern = [select, update, remove, insert].find(
      each => sql.length < MAX_LENGTH && each.test(sql),
    );
    if (!pattern) return undefined;
    const parts = pattern.exec(sql)!.groups!;
    // Values are taken in the order of the text, because "?" has no number.
    const valueOf = valuesFrom(parameters);
    const texts = (parts.values ?? parts.columns?.replace(names, ''))?.match(
      /DEFAULT|NULL|\$\d+|\?/g,
    );
    const row: Row = Object.create(null);
    parts.columns
      ?.match(names)!
      .forEach((each, at) => (row[columnOf(each)] = valueOf(texts![at])));
    const statement = {
      schema: parts.schema?.slice(1, -1),
      table: parts.table.slice(1, -1),
    };
    if (pattern === insert)
      return {...statement, action: {type: 'create', rows: [row]}};
    const condition = {[columnOf(parts.column)]: {inq: [valueOf(parts.value)]}};
    if (pattern === select) return {...statement, where: condition};
    const action: WriteAction =
      pattern === update
        ? {type: 'update', where: condition, values: row}
        : {type: 'remove', where: condition};
    return {...statement, action};
  };
}

/** Gives `undefined` for a value that the database will choose. */
function valuesFrom(parameters: unknown): (text?: string) => unknown {
  const given = Object(parameters);
  let next = 0;
  return (text = 'DEFAULT') => {
    if (text === '?') return given[next++];
    // SQLite's parameters are an object.
    if (text[0] === '$')
      return Array.isArray(given)
        ? given[Number(text.slice(1)) - 1]
        : given[text];
    if (text[0] === "'") return text.slice(1, -1);
    return text === 'NULL'
      ? null
      : text === 'DEFAULT'
        ? undefined
        : BigInt(text);
  };
}
