import {Column, StoredModel} from '@loopwire/core/data';
import {
  readersOf,
  segmentOf,
  tableTag,
} from '../service/dependencies/table-tags';

export interface TaggedColumn extends Column {
  /** It is empty for a column that only another model of the table has. */
  property: string;
  /** An update that sets the column invalidates this. */
  tag: string;
  /** A write that gives the column an unknown value invalidates this. */
  anyValueTag: string;
}

/** The tags for one model's table, its columns and their values. */
export class ModelTags {
  readonly tableTag: string;
  /** What the public `tableTag()` gives for the table. */
  readonly declaredTag: string;
  /** Invalidating `declaredTag` by hand invalidates this too. */
  readonly readersTag: string;
  /** The removal of any record invalidates this. */
  readonly removalTag: string;
  /** It is unset where reads and writes are tracked by the whole table. */
  readonly id?: TaggedColumn;
  readonly columns: TaggedColumn[] = [];
  private readonly byProperty = new Map<string, TaggedColumn>();

  /** `sharing` has each model of the table, if records can be tracked one by one. */
  constructor(
    readonly sourceTag: string,
    readonly model: StoredModel,
    sharing?: StoredModel[],
  ) {
    this.tableTag = `${sourceTag}/${segmentOf(model.fullTableName)}`;
    this.declaredTag = tableTag(model.tableName);
    [this.readersTag] = readersOf(this.declaredTag);
    this.removalTag = `${this.tableTag}?-`;
    if (!sharing) return;
    this.addColumns(model, true);
    for (const other of sharing) this.addColumns(other, false);
    const id = this.column(model.idNames[0]);
    // A model with another id would write records without naming the ids used here.
    const hasSameId = (other: StoredModel): boolean =>
      other.idNames.length === 0 ||
      this.tagOf(other.columnOf(other.idNames[0])) === id?.tag;
    if (id?.isKey && sharing.every(hasSameId)) this.id = id;
  }

  column(property: string): TaggedColumn | undefined {
    return this.byProperty.get(property);
  }

  /** Gives `undefined` for a value that may equal any other. */
  valueTag(column: TaggedColumn, value: unknown): string | undefined {
    const token = this.model.tokenOf(column, value);
    return token && `${column.tag}=${token}`;
  }

  private addColumns(model: StoredModel, isOwn: boolean): void {
    for (const name of Object.keys(model.properties)) {
      const stored = model.columnOf(name);
      const tag = this.tagOf(stored);
      const known = !isOwn && this.columns.find(each => each.tag === tag);
      if (known) {
        known.isAutomatic ||= stored.isAutomatic;
        continue;
      }
      const property = isOwn ? name : '';
      const column = {...stored, property, tag, anyValueTag: `${tag}=*`};
      this.columns.push(column);
      if (isOwn) this.byProperty.set(name, column);
    }
  }

  private tagOf({name}: Column): string {
    return `${this.tableTag}?${segmentOf(name)}`;
  }
}
