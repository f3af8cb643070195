import {columnsSetBy} from '../sql/script';
import {SqlSyntax} from '../sql/tokens';
import {CatalogColumn, ForeignKey, TableDescription, Trigger} from './types';

/**
 * A table or a view, together with its partitions. Those count as the table
 * itself, because a write to either shows in a read of the other.
 */
export class Table {
  readonly schema: string;
  readonly name: string;
  /** Its schema and name, in lower case. */
  readonly qualifiedName: string;
  /** The table, and then its partitions. */
  readonly parts: TableDescription[];
  /** The foreign keys that refer to it, each with the table that has it. */
  readonly referrers: (ForeignKey & {child: Table})[] = [];
  /** The tables whose deletes or updates cascade into this one. */
  readonly cascadesFrom = new Set<Table>();
  kind: TableDescription['kind'];
  /** Whether the catalog lacks it, and its first write will make it. */
  isImplicit = false;
  private knownSideEffects?: boolean;
  private knownColumns?: CatalogColumn[];

  constructor(
    description: TableDescription,
    private readonly syntax: SqlSyntax,
  ) {
    this.schema = description.schema;
    this.name = description.name;
    this.qualifiedName = `${this.schema}.${this.name}`.toLowerCase();
    this.kind = description.kind;
    this.parts = [description];
  }

  get triggers(): Trigger[] {
    return this.parts.flatMap(part => part.triggers);
  }

  get lacksIsolation(): boolean {
    return !!this.parts[0].lacksIsolation;
  }

  /** Whether a write to it may set off a write to another table, or to other rows. */
  get hasSideEffects(): boolean {
    return (this.knownSideEffects ??=
      this.kind !== 'table' ||
      this.referrers.length + this.triggers.length > 0);
  }

  /** Whether a write that fails, or that counts no row, is sure to have changed nothing. */
  get isPlain(): boolean {
    return (
      this.kind === 'table' &&
      !this.lacksIsolation &&
      this.triggers.length === 0
    );
  }

  /** Where names differ only in case, the one that is spelled alike counts. */
  findColumn(name: string): CatalogColumn | undefined {
    const {columns} = this;
    return (
      columns.find(each => each.name === name) ??
      columns.find(each => each.name.toLowerCase() === name.toLowerCase())
    );
  }

  /** Its columns. Those that a trigger may set are automatic. */
  get columns(): CatalogColumn[] {
    if (this.knownColumns) return this.knownColumns;
    const setByTriggers = this.triggers
      .filter(({isBefore}) => isBefore)
      .map(({body}) => (body ? columnsSetBy(body, this.syntax) : undefined));
    const isSet = ({name}: CatalogColumn): boolean =>
      setByTriggers.some(names => names?.includes(name.toLowerCase()) ?? true);
    return (this.knownColumns = this.parts[0].columns.map(column =>
      isSet(column) ? {...column, isAutomatic: true} : column,
    ));
  }

  /**
   * The column by which its records are followed, if it has one. It need not be
   * unique, but each instance must choose the same, whatever its models say.
   */
  get idColumn(): CatalogColumn | undefined {
    if (this.kind !== 'table') return undefined;
    const {primaryKey} = this.parts[0];
    const candidates = this.columns.filter(
      ({name, isComparable, isAutomatic}) =>
        isComparable &&
        !isAutomatic &&
        (primaryKey.length === 0 || primaryKey.includes(name)),
    );
    const named = candidates.find(({name}) => name.toLowerCase() === 'id');
    return named ?? (primaryKey.length > 0 ? candidates[0] : undefined);
  }
}
