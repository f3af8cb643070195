// Reads SQLite's catalog, which holds views and triggers as the SQL that made them.
import {basename} from 'node:path';
import {
  CatalogColumn,
  CatalogDescription,
  ForeignKey,
  indexBy,
  referentialAction,
  TableDescription,
  Trigger,
  Query,
} from '../catalog/types';
import {ROW_VERBS, WriteVerb} from '../sql/statement';
import {STANDARD_SYNTAX, Token, tokenize} from '../sql/tokens';

const SCHEMA = 'main';
/** A virtual table whose module is not loaded would fail the whole query. */
const TABLES = `(SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0) t`;

type ObjectRow = Record<'type' | 'name' | 'tableName' | 'sql', string> & {
  rootpage: number | null;
};
type ColumnRow = Record<'tableName' | 'name' | 'type', string> &
  Record<'pk' | 'hidden', number>;
type KeyRow = Record<
  'tableName' | 'table' | 'from' | 'on_delete' | 'on_update',
  string
> & {id: number; to: string | null};

/** `memoryIdentity` names a database that has no file. */
export async function describeSqlite(
  query: Query,
  memoryIdentity: string,
): Promise<CatalogDescription> {
  const [{file}] = await query<{file: string}>(
    `SELECT file FROM pragma_database_list WHERE name = '${SCHEMA}'`,
  );
  const objects = await query<ObjectRow>(
    `SELECT type, name, lower(tbl_name) AS tableName, sql, rootpage FROM sqlite_master WHERE type <> 'index' AND name NOT LIKE 'sqlite!_%' ESCAPE '!'
    UNION ALL SELECT type, name, lower(tbl_name), sql, rootpage FROM sqlite_temp_master WHERE type = 'trigger' ORDER BY name`,
  );
  const columnsOf = indexBy(
    await query<ColumnRow>(
      `SELECT t.name AS tableName, c.* FROM ${TABLES}, pragma_table_xinfo(t.name) c`,
    ),
    row => row.tableName,
  );
  const keysOf = indexBy(
    await query<KeyRow>(
      `SELECT t.name AS tableName, k.* FROM ${TABLES}, pragma_foreign_key_list(t.name) k`,
    ),
    row => row.tableName,
  );
  // An application cannot add a function through this driver, so all are built in.
  const functions = await query<{name: string}>(
    'SELECT name FROM pragma_function_list UNION SELECT name FROM pragma_module_list',
  );
  const triggersOf = indexBy(
    objects.filter(({type}) => type === 'trigger'),
    row => row.tableName,
  );

  const tables = objects
    .filter(({type}) => type !== 'trigger')
    .map(({type, name, tableName, sql, rootpage}): TableDescription => {
      const [tokens] = tokenize(sql, STANDARD_SYNTAX);
      const after = (word: string): string[] =>
        tokens
          .filter((_token, at) => isWord(tokens[at - 1], word))
          .map(({text}) => text.toLowerCase());
      const hasKnownCollations = after('collate').every(each =>
        /^(?:binary|nocase|rtrim)$/.test(each),
      );
      // ON CONFLICT REPLACE in a constraint deletes the rows that are in a write's way,
      // and ON CONFLICT FAIL keeps those that a failed write has changed.
      const replacing: Trigger = {
        description: 'a constraint',
        verbs: ROW_VERBS,
        body: `DELETE FROM ${textOf([{type: 'name', text: name}])}`,
      };
      return {
        schema: SCHEMA,
        name,
        kind: type === 'view' ? 'view' : rootpage ? 'table' : 'opaque',
        columns: columnsOf(name).map(row => columnOf(row, hasKnownCollations)),
        primaryKey: columnsOf(name)
          .filter(({pk}) => pk > 0)
          .map(column => column.name),
        query:
          type === 'view'
            ? textOf(
                tokens.slice(
                  tokens.findIndex(token => isWord(token, 'as')) + 1,
                ),
              )
            : undefined,
        foreignKeys: foreignKeysOf(keysOf(name)),
        triggers: [
          ...triggersOf(tableName).map(triggerOf),
          ...(after('conflict').some(each => /^(?:replace|fail)$/.test(each))
            ? [replacing]
            : []),
        ],
      };
    });
  return {
    identity: file ? `sqlite3:${basename(file)}` : memoryIdentity,
    syntax: STANDARD_SYNTAX,
    tables,
    routines: [],
    harmlessNames: functions.map(({name}) => name),
  };
}

function isWord(token: Token | undefined, word: string): boolean {
  return token?.type === 'word' && token.text === word;
}

/** Writes tokens as SQL again. Strings lose their content, which names nothing. */
function textOf(tokens: Token[]): string {
  const write = ({type, text}: Token): string =>
    type === 'name'
      ? `"${text.replaceAll('"', '""')}"`
      : type === 'string'
        ? "''"
        : text;
  return tokens.map(write).join(' ');
}

/** A column's declared type decides how it compares. See "Type Affinity" in SQLite's docs. */
function columnOf(
  {name, type, hidden}: ColumnRow,
  hasKnownCollations: boolean,
): CatalogColumn {
  const isText = !/int/i.test(type) && /char|clob|text/i.test(type);
  return {
    name,
    isComparable: hasKnownCollations,
    isNumber: !isText,
    isAutomatic: hidden > 0,
    isSmall: false,
  };
}

function foreignKeysOf(rows: KeyRow[]): ForeignKey[] {
  return [...new Set(rows.map(({id}) => id))].map(id => {
    const parts = rows.filter(row => row.id === id);
    return {
      columns: parts.map(part => part.from),
      parent: {schema: SCHEMA, name: parts[0].table},
      parentColumns: parts.flatMap(part => part.to ?? []),
      onDelete: referentialAction(parts[0].on_delete),
      onUpdate: referentialAction(parts[0].on_update),
    };
  });
}

/** A trigger cannot set the new row here. It updates its table instead, which its body shows. */
function triggerOf({name, sql}: ObjectRow): Trigger {
  const [first, ...others] = tokenize(sql, STANDARD_SYNTAX);
  const verb = first.find(token =>
    ROW_VERBS.some(each => isWord(token, each)),
  )!;
  const bodyAt = first.findIndex(token => isWord(token, 'begin'));
  return {
    description: `the trigger "${name}"`,
    verbs: [verb.text as WriteVerb],
    body: [first.slice(bodyAt), ...others].map(textOf).join(';'),
  };
}
