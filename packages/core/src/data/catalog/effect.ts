import {parseBody, parseScript, Script} from '../sql/script';
import {Name, ROW_VERBS, Statement, TableWrite} from '../sql/statement';
import {Table} from './table';
import {
  canCascade,
  CatalogDescription,
  ForeignKey,
  ReferentialAction,
  Routine,
} from './types';

/** A bare name that fits more tables than this stands for its whole database. */
const MAX_NAMESAKES = 20;

/** The tables that something may touch. */
export class TableSet {
  readonly tables = new Set<Table>();
  /** The identities of the databases in which it may touch any table. */
  readonly databases = new Set<string>();

  get isEmpty(): boolean {
    return this.tables.size + this.databases.size === 0;
  }
}

/** What a statement may do to a database. */
export class Effect {
  readonly reads = new TableSet();
  readonly writes = new TableSet();
  changesSchema = false;
  /** What could not be seen into, if that is why it may write to any table. */
  doubt?: string;
  /** The first name in it that the catalog lacks. */
  unknownName?: string;

  /** The effect of a command whose tables are not known. */
  static onAnyTable(
    identity: string,
    type: 'read' | 'write' | 'migration',
  ): Effect {
    const effect = new Effect();
    effect.reads.databases.add(identity);
    if (type !== 'read') effect.writes.databases.add(identity);
    effect.changesSchema = type === 'migration';
    return effect;
  }
}

/** What an `EffectFinder` asks of a catalog. */
export interface CatalogLookup {
  readonly description: CatalogDescription;
  findTables(name: Name): Table[];
  tablesUsedAs(name: Name): Table[];
  findRoutines(name: Name): Routine[];
  routinesCalledBy(sql: string): Routine[];
  isHarmless(name: string): boolean;
}

/** Traces one read or write through views, functions, triggers and foreign keys. */
export class EffectFinder {
  readonly effect = new Effect();
  /** What has been traced already. A schema may have cycles. */
  private readonly traced = new Set<unknown>();
  /** The most that the routine now being traced may do. */
  private access: Routine['access'] = 'write';

  constructor(
    private readonly catalog: CatalogLookup,
    private readonly isInTransaction = false,
  ) {}

  runScript(sql: string): void {
    const script = parseScript(
      sql,
      this.catalog.description.syntax,
      this.isInTransaction,
    );
    // It is no surprise that a migration or a COMMIT may change any table.
    if (script.unknownVerb) this.mayTouchAnything();
    this.run(script, sql);
  }

  useTables(reads: Name[], writes: Name[]): void {
    const {effect, catalog} = this;
    const {identity, identityOf} = catalog.description;
    const use = (
      name: Name,
      set: TableSet,
      trace: (table: Table) => void,
    ): void => {
      const found = catalog.tablesUsedAs(name);
      found.forEach(trace);
      if (found.every(table => table.isImplicit))
        effect.unknownName ??= name.name;
      if (found.length === 0)
        set.databases.add(
          (name.schema && identityOf?.(name.schema)) ?? identity,
        );
    };
    for (const name of reads)
      use(name, effect.reads, table => this.read(table));
    for (const name of writes)
      use(name, effect.writes, table => this.write(table, {verbs: ROW_VERBS}));
  }

  /** Traces what a read of a table reads besides. */
  traceRead(table: Table): void {
    if (table.kind === 'opaque') this.mayReadAnything();
    for (const {query, sources, foreignKeys} of table.parts) {
      if (query) this.runScript(query);
      if (sources) this.useTables(sources, []);
      // A cascade may come from a table that this catalog does not have.
      for (const {parent} of foreignKeys.filter(canCascade)) {
        if (this.catalog.findTables(parent).length === 0)
          this.mayReadAnything(parent);
      }
    }
  }

  /** Traces what a write sets off, and leaves out the write itself. */
  traceWrite(table: Table, write: TableWrite): void {
    if (
      !this.isNew(
        `${write.verbs} ${table.schema}.${table.name} ${write.columns}`,
      )
    )
      return;
    if (table.kind === 'opaque')
      this.mayTouchAnything(`the table "${table.name}"`);
    if (table.kind === 'view') this.writeThroughView(table, write);
    // An update that moves a row to another partition is a delete and an insert.
    const movesRows = table.parts.length > 1 && write.verbs.includes('update');
    const verbs = movesRows ? [...write.verbs, ...ROW_VERBS] : write.verbs;
    for (const trigger of table.triggers) {
      if (!trigger.verbs.some(verb => verbs.includes(verb))) continue;
      if (this.isNew(trigger))
        this.runBody(trigger.body, `${trigger.description} of "${table.name}"`);
    }
    for (const {child, ...key} of table.referrers) {
      for (const each of cascadesOf(table, write, key)) this.write(child, each);
    }
  }

  private read(table: Table): void {
    const {tables} = this.effect.reads;
    if (tables.has(table)) return;
    tables.add(table);
    this.traceRead(table);
  }

  private write(table: Table, write: TableWrite): void {
    this.effect.writes.tables.add(table);
    this.traceWrite(table, write);
  }

  private writeThroughView(view: Table, {verbs}: TableWrite): void {
    const beneath = new EffectFinder(this.catalog);
    beneath.read(view);
    const {tables, databases} = beneath.effect.reads;
    for (const table of tables) this.write(table, {verbs});
    for (const identity of databases)
      this.effect.writes.databases.add(identity);
  }

  private run(
    {statements, changesSchema, inspects}: Script,
    sql: string,
  ): void {
    this.effect.changesSchema ||= changesSchema;
    if (inspects) this.mayReadAnything();
    for (const statement of statements) this.runStatement(statement);
    for (const routine of this.catalog.routinesCalledBy(sql))
      this.call(routine);
  }

  private runStatement({names, tables, calls, writes}: Statement): void {
    const {catalog} = this;
    for (const name of names) {
      const found = catalog.findTables(name);
      if (found.length > MAX_NAMESAKES) this.mayReadAnything();
      else found.forEach(table => this.read(table));
    }
    for (const name of tables) {
      if (catalog.findTables(name).length === 0) this.mayReadAnything(name);
    }
    for (const {target, ...write} of writes) {
      const found = catalog.findTables(target);
      if (found.length === 0 || found.length > MAX_NAMESAKES) {
        const doubt = target.name
          ? `the table "${target.name}", which is not in the catalog`
          : 'a table that its SQL does not name';
        this.mayTouchAnything(doubt, target);
      } else found.forEach(table => this.write(table, write));
    }
    for (const call of calls) {
      const routines = catalog.findRoutines(call);
      routines.forEach(routine => this.call(routine));
      const isBuiltIn =
        (!call.schema || call.schema === catalog.description.systemSchema) &&
        catalog.isHarmless(call.name);
      if (routines.length > 0 || isBuiltIn || !call.isCertain) continue;
      this.mayTouchAnything(`the function "${call.name}"`, call);
    }
  }

  private call(routine: Routine): void {
    const {access} = this;
    const {schema, name, body} = routine;
    if (!this.isNew(routine)) return;
    // A function that may only read can still call one that writes, so each has its own limit.
    this.access = routine.access;
    this.runBody(body, `the function "${schema ? `${schema}.` : ''}${name}"`);
    this.access = access;
  }

  private runBody(body: string | undefined, owner: string): void {
    if (body === undefined) return this.mayTouchAnything(owner);
    const script = parseBody(
      body,
      this.catalog.description.syntax,
      this.isInTransaction,
    );
    const verb = script.unknownVerb?.toUpperCase();
    if (verb) this.mayTouchAnything(`the ${verb} statement in ${owner}`);
    this.run(script, body);
  }

  private mayReadAnything(name?: Name): void {
    if (this.access === 'none') return;
    if (!this.effect.changesSchema) this.effect.unknownName ??= name?.name;
    for (const each of this.databasesOf(name))
      this.effect.reads.databases.add(each);
  }

  private mayTouchAnything(doubt?: string, name?: Name): void {
    this.mayReadAnything(name);
    if (this.access !== 'write') return;
    for (const each of this.databasesOf(name))
      this.effect.writes.databases.add(each);
    this.effect.doubt ??= doubt;
  }

  /** An unknown name may be a view of this database's tables, wherever it lies. */
  private databasesOf(name?: Name): string[] {
    const {identity, identityOf} = this.catalog.description;
    return name?.schema && identityOf
      ? [identity, identityOf(name.schema)]
      : [identity];
  }

  private isNew(item: unknown): boolean {
    return !this.traced.has(item) && !!this.traced.add(item);
  }
}

/** The writes that a foreign key makes in its own table, after one to its parent. */
function cascadesOf(
  parent: Table,
  {verbs, columns}: TableWrite,
  key: ForeignKey,
): TableWrite[] {
  const lower = (names: string[]): string[] =>
    names.map(name => name.toLowerCase());
  const update: TableWrite = {verbs: ['update'], columns: lower(key.columns)};
  const byAction = (
    action: ReferentialAction,
    cascade: TableWrite,
  ): TableWrite[] =>
    action === 'none' ? [] : [action === 'set' ? update : cascade];
  const referred = lower(
    key.parentColumns.length ? key.parentColumns : parent.parts[0].primaryKey,
  );
  const automatic = lower(
    parent.columns.filter(each => each.isAutomatic).map(each => each.name),
  );
  const changesKey =
    verbs.includes('update') &&
    (!columns ||
      referred.some(
        name => columns.includes(name) || automatic.includes(name),
      ));
  return [
    ...(verbs.includes('delete')
      ? byAction(key.onDelete, {verbs: ['delete']})
      : []),
    ...(changesKey ? byAction(key.onUpdate, update) : []),
    // TRUNCATE … CASCADE empties each table that refers to it, whatever the key's rule.
    ...(verbs.includes('truncate') ? [{verbs}] : []),
  ];
}
