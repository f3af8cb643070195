// What a database's catalog says, in one form for all databases.
import {Column} from '../keys';
import {WriteVerb} from '../sql/statement';
import {SqlSyntax} from '../sql/tokens';

/** Runs a statement of Loopwire's own, and gives its rows. */
export type Query = <T>(sql: string) => Promise<T[]>;

/** Each of Loopwire's own tables, triggers and functions has a name that begins so. */
export const OWN_PREFIX = 'loopwire_';

/** A name as the database spells it. */
export interface QualifiedName {
  schema: string;
  name: string;
}

export interface CatalogColumn extends Column {
  /** Whether its values are cheap to put in the change log, unlike JSON or a file's bytes. */
  isSmall: boolean;
}

export interface TableDescription extends QualifiedName {
  /** The rows of an `opaque` one, such as a foreign table, come from an unknown place. */
  kind: 'table' | 'view' | 'materializedView' | 'opaque';
  columns: CatalogColumn[];
  primaryKey: string[];
  /** SQL that each read of it also runs: a view's query, or what its row policies use. */
  query?: string;
  /** The tables that a view reads, where that is not told in SQL. */
  sources?: {name: string}[];
  /** The tables whose reads include its rows, as a partition or by inheritance. */
  parents?: QualifiedName[];
  /** Whether ALTER TABLE can drop or swap its rows, as it can those of a partition. */
  hasMovableRows?: boolean;
  /** Whether others see a write before its commit, and after its rollback. */
  lacksIsolation?: boolean;
  foreignKeys: ForeignKey[];
  triggers: Trigger[];
}

/** What happens to the rows that refer to a row that is deleted, or whose key changes. */
export type ReferentialAction = 'none' | 'cascade' | 'set';

export interface ForeignKey {
  columns: string[];
  parent: QualifiedName;
  /** It is empty where the key refers to the parent's primary key without naming it. */
  parentColumns: string[];
  onDelete: ReferentialAction;
  onUpdate: ReferentialAction;
}

/** Whether a write to the parent can change the table that has the key. */
export function canCascade({onDelete, onUpdate}: ForeignKey): boolean {
  return onDelete !== 'none' || onUpdate !== 'none';
}

/** Code that a write runs: a trigger, a rule, or a function in a column's default. */
export interface Trigger {
  /** Names it in a message, as in `the trigger "audit"`. */
  description: string;
  verbs: WriteVerb[];
  /** It is unset where the code cannot be read, and empty where that is known to write no table. */
  body?: string;
  /** Whether it runs before the row is stored, and so may change it. */
  isBefore?: boolean;
}

/** A function or a procedure. */
export interface Routine {
  /** It is empty for one that is built in. */
  schema: string;
  name: string;
  /** It is unset where the code cannot be read. */
  body?: string;
  /** The most that the database lets it do to tables. */
  access: 'none' | 'read' | 'write';
  /** SQL that has one of these texts may call it without brackets, as an operator or a cast does. */
  calledBy?: string[];
}

export interface CatalogDescription {
  /** Names the database alike, by whichever alias or host it is reached. */
  identity: string;
  /** Where each schema is a database of its own, gives the identity of one. */
  identityOf?(schema: string): string;
  /** The schema of the built-in functions, if they have one. */
  systemSchema?: string;
  syntax: SqlSyntax;
  tables: TableDescription[];
  routines: Routine[];
  /** Where a table is made by its first write: describes one that does not exist yet. */
  implicitTable?(name: string): TableDescription;
  /** The keywords and built-in functions, which touch no table. */
  harmlessNames: string[];
  /** Says what the account may not see of the catalog, and how to allow it. */
  limitation?: string;
}

/** Reads the rule of a foreign key. One that the account may not see is taken to cascade. */
export function referentialAction(rule: unknown): ReferentialAction {
  if (/^(?:restrict|no action)$/i.test(String(rule))) return 'none';
  return /^set /i.test(String(rule)) ? 'set' : 'cascade';
}

/** Gives a function that finds the rows which have a key. */
export function indexBy<T>(
  rows: T[],
  keyOf: (row: T) => unknown,
): (key: unknown) => T[] {
  const groups = new Map<unknown, T[]>();
  for (const row of rows) {
    const group = groups.get(keyOf(row));
    if (group) group.push(row);
    else groups.set(keyOf(row), [row]);
  }
  return key => groups.get(key) ?? [];
}
