import {isDeepStrictEqual} from 'node:util';
import {messageOf} from '../../errors';
import {Name, TableWrite} from '../sql/statement';
import {SqlSyntax, STANDARD_SYNTAX} from '../sql/tokens';
import {Effect, EffectFinder, CatalogLookup} from './effect';
import {STANDARD_NAMES} from './standard-names';
import {Table} from './table';
import {
  canCascade,
  CatalogDescription,
  indexBy,
  OWN_PREFIX,
  QualifiedName,
  Routine,
  TableDescription,
} from './types';

const MAX_REMEMBERED = 1000;
const MAX_REMEMBERED_LENGTH = 10_000;

/** A database's schema at one moment. It tells what a read or a write may touch. */
export class Catalog implements CatalogLookup {
  readonly identity: string;
  readonly tables: Table[];
  private readonly tablesNamed: (name: string) => [TableDescription, Table][];
  private readonly routinesNamed: (name: string) => Routine[];
  /** The routines that can be called without brackets. */
  private readonly bracketless: Routine[];
  private emptied?: Catalog;
  private readonly harmlessNames: Set<string>;
  /** The last answer. One statement is asked about twice, and may be too long for `effects`. */
  private latest?: [key: string, effect: Effect];
  private readonly effects = new Map<string, Effect>();
  private readonly implicitTables = new Map<string, Table>();

  constructor(readonly description: CatalogDescription) {
    const {identity, routines, harmlessNames} = description;
    const lower = ({name}: {name: string}): string => name.toLowerCase();
    const parts = joinPartitions(description);
    this.identity = identity;
    this.tables = [...new Set(parts.values())];
    this.tablesNamed = indexBy([...parts], ([part]) => lower(part));
    this.routinesNamed = indexBy(routines, lower);
    this.bracketless = routines.filter(({calledBy}) => calledBy?.length);
    this.harmlessNames = new Set(harmlessNames.map(name => name.toLowerCase()));
    for (const [part, child] of parts) this.linkForeignKeys(part, child);
  }

  /** A catalog that knows no table, so that each statement may touch any. */
  static empty(
    identity: string,
    syntax = STANDARD_SYNTAX,
    limitation?: string,
  ): Catalog {
    return new Catalog({
      identity,
      syntax,
      tables: [],
      routines: [],
      harmlessNames: [],
      limitation,
    });
  }

  /** Stands for a catalog that the account may not read. */
  static unreadable(
    identity: string,
    refusal: unknown,
    syntax?: SqlSyntax,
  ): Catalog {
    const limitation = `it cannot be read (${messageOf(refusal)}), so each write invalidates all that was read from the database`;
    return Catalog.empty(identity, syntax, limitation);
  }

  /** Whether it lacks the tables because they could not be read. */
  get isBlind(): boolean {
    return this.tables.length === 0 && !!this.description.limitation;
  }

  /** What still holds of it after a migration. */
  withoutTables(): Catalog {
    return (this.emptied ??= Catalog.empty(
      this.identity,
      this.description.syntax,
    ));
  }

  /**
   * Whether an older catalog may have given too small an effect for some read or
   * write. A new table that stands alone is no such case: it was unknown, and so in doubt.
   */
  contradicts(older: Catalog): boolean {
    const {implicitTable} = this.description;
    const standsAlone = (table: TableDescription): boolean => {
      const {name, foreignKeys, parents = []} = table;
      if (older.findTables({name}).length > 0) return false;
      // An implicit table was not in doubt, so it must have turned out as was assumed.
      if (implicitTable) return isDeepStrictEqual(table, implicitTable(name));
      return foreignKeys.length + parents.length === 0;
    };
    const textOf = (
      {tables, routines}: CatalogDescription,
      isLeftOut = (_table: TableDescription): boolean => false,
    ): string =>
      JSON.stringify(
        [...tables.filter(table => !isLeftOut(table)), ...routines].filter(
          ({name}) => !name.startsWith(OWN_PREFIX),
        ),
      );
    return (
      this.identity !== older.identity ||
      textOf(this.description, standsAlone) !== textOf(older.description)
    );
  }

  /** A name without a schema is looked for in all, as a session may search any. */
  findTables({schema, name}: Name): Table[] {
    return this.tablesNamed(name.toLowerCase())
      .filter(
        ([part]) =>
          !schema || part.schema.toLowerCase() === schema.toLowerCase(),
      )
      .map(([, table]) => table);
  }

  /** As `findTables`, and it also gives a table that its first write will make. */
  tablesUsedAs(used: Name): Table[] {
    const {implicitTable, syntax} = this.description;
    const found = this.findTables(used);
    if (found.length > 0 || !implicitTable || used.schema) return found;
    let table = this.implicitTables.get(used.name);
    if (table) return [table];
    table = new Table(implicitTable(used.name), syntax);
    table.isImplicit = true;
    if (this.implicitTables.size < MAX_REMEMBERED)
      this.implicitTables.set(used.name, table);
    return [table];
  }

  /** The tables in which a model may be stored. Its name may fit several, in other schemas or another case. */
  tablesOf(model: {schemaName?: string; tableName: string}): Table[] {
    return this.tablesUsedAs({schema: model.schemaName, name: model.tableName});
  }

  findRoutines({schema, name}: Name): Routine[] {
    return this.routinesNamed(name).filter(
      routine =>
        !schema || !routine.schema || routine.schema.toLowerCase() === schema,
    );
  }

  routinesCalledBy(sql: string): Routine[] {
    return this.bracketless.filter(({calledBy}) =>
      calledBy!.some(text => sql.toLowerCase().includes(text.toLowerCase())),
    );
  }

  isHarmless(name: string): boolean {
    return STANDARD_NAMES.has(name) || this.harmlessNames.has(name);
  }

  /** What raw SQL may read and write, through views, functions, triggers and cascades. */
  effectOfSql(sql: string, isInTransaction = false): Effect {
    return this.remember(
      `sql ${isInTransaction} ${sql}`,
      finder => finder.runScript(sql),
      isInTransaction,
    );
  }

  /** What it may do to read and write any records of some tables. */
  effectOfTables(reads: Name[], writes: Name[]): Effect {
    return this.remember(`tables ${JSON.stringify([reads, writes])}`, finder =>
      finder.useTables(reads, writes),
    );
  }

  /** What a read of a table reads besides. Under a row policy, that may be its other rows. */
  effectOfRead(table: Table): Effect {
    return this.remember(`read ${table.schema}.${table.name}`, finder =>
      finder.traceRead(table),
    );
  }

  /** Gives a table, and those that a read of it reads. */
  tablesBeneath(table: Table): Table[] {
    return [...new Set([table, ...this.effectOfRead(table).reads.tables])];
  }

  /** What a write to a table writes besides. That may be other rows of the same table. */
  effectOfWrite(table: Table, write: TableWrite): Effect {
    const key = `${write.verbs} ${table.schema}.${table.name} ${write.columns ?? '*'}`;
    return this.remember(key, finder => finder.traceWrite(table, write));
  }

  private remember(
    key: string,
    find: (finder: EffectFinder) => void,
    isInTransaction?: boolean,
  ): Effect {
    const known =
      this.latest?.[0] === key ? this.latest[1] : this.effects.get(key);
    if (known) return known;
    const finder = new EffectFinder(this, isInTransaction);
    find(finder);
    if (this.effects.size >= MAX_REMEMBERED) this.effects.clear();
    if (key.length <= MAX_REMEMBERED_LENGTH)
      this.effects.set(key, finder.effect);
    this.latest = [key, finder.effect];
    return finder.effect;
  }

  private linkForeignKeys({foreignKeys}: TableDescription, child: Table): void {
    for (const key of foreignKeys) {
      for (const parent of this.findTables(key.parent)) {
        parent.referrers.push({...key, child});
        if (canCascade(key)) child.cascadesFrom.add(parent);
      }
    }
  }
}

/** Gives the `Table` of each description. A partition gets that of its topmost parent. */
function joinPartitions({
  tables,
  syntax,
}: CatalogDescription): Map<TableDescription, Table> {
  const keyOf = ({schema, name}: QualifiedName): string => `${schema}.${name}`;
  const described = indexBy(tables, keyOf);
  const joined = new Map<TableDescription, Table>();
  const tableOf = (part: TableDescription): Table => {
    let table = joined.get(part);
    if (table) return table;
    const parents = (part.parents ?? []).flatMap(parent =>
      described(keyOf(parent)),
    );
    const [first, ...others] = parents.map(tableOf);
    table = first ?? new Table(part, syntax);
    first?.parts.push(part);
    // With multiple inheritance the rows count as the first parent's, so the others' are unknown.
    for (const other of others) if (other !== table) other.kind = 'opaque';
    if (part.kind === 'opaque') table.kind = 'opaque';
    joined.set(part, table);
    return table;
  };
  tables.forEach(tableOf);
  return joined;
}
