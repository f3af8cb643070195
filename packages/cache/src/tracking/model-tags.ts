import {
  Clause,
  clausesOf,
  Column,
  propertiesIn,
  StoredModel,
  tokenOf,
  valuesIn,
} from '@loopwire/core/data';
import {
  readersOf,
  segmentOf,
  tableTag,
} from '../service/dependencies/table-tags';
import {MAX_RECORD_TAGS} from '../service/dependencies/tag-set';

export interface TaggedColumn extends Column {
  /** It is empty for a column that only another model of the table has. */
  property: string;
  /** An update that sets the column invalidates this. */
  tag: string;
  /** A write that gives the column an unknown value invalidates this. */
  anyValueTag: string;
}

/** Says that each record that matches a `where` has one of some values in a key. */
export interface KeyCondition {
  valueTags: string[];
  keys: TaggedColumn[];
  /** The properties in the rest of the `where`. */
  others: string[];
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
  readonly byProperty = new Map<string, TaggedColumn>();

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
    const id = this.byProperty.get(model.idNames[0]);
    // If another model of this table has a different id column, track the whole table.
    const hasSameId = (other: StoredModel): boolean =>
      other.idNames.length === 0 ||
      this.tagOf(other.columnOf(other.idNames[0])) === id?.tag;
    if (id?.isKey && sharing.every(hasSameId)) this.id = id;
  }

  /** Gives `undefined` for a value that may equal any other. */
  valueTag(column: TaggedColumn, value: unknown): string | undefined {
    const token = tokenOf(value, column);
    return token && `${column.tag}=${token}`;
  }

  /** Finds the narrowest key by which a `where` picks records, if it has one. */
  keyConditionOf(where: unknown): KeyCondition | undefined {
    const clauses = clausesOf(where);
    let best: KeyCondition | undefined;
    let chosen: Clause | undefined;
    for (const clause of clauses) {
      const found = this.readClause(clause);
      if (found && (!best || this.rankOf(found) < this.rankOf(best))) {
        [best, chosen] = [found, clause];
      }
    }
    for (const clause of clauses) {
      if (clause !== chosen) best?.others.push(...propertiesIn(clause));
    }
    return best;
  }

  isById({keys}: KeyCondition): boolean {
    return keys.every(key => key === this.id);
  }

  private readClause([name, condition]: Clause): KeyCondition | undefined {
    if (name === 'or') return this.readAlternatives(condition);
    const key = this.byProperty.get(name);
    const values = valuesIn(condition);
    if (!key || !values || values.length > MAX_RECORD_TAGS) return undefined;
    const valueTags = values.map(value => this.valueTag(key, value));
    if (valueTags.includes(undefined)) return undefined;
    return {valueTags: valueTags as string[], keys: [key], others: []};
  }

  private readAlternatives(list: unknown): KeyCondition | undefined {
    // An empty `or` is left out of the SQL, and so matches everything.
    if (!Array.isArray(list) || list.length === 0) return undefined;
    const all: KeyCondition = {valueTags: [], keys: [], others: []};
    for (const where of list) {
      const each = this.keyConditionOf(where);
      if (!each || all.valueTags.length > MAX_RECORD_TAGS) return undefined;
      all.valueTags.push(...each.valueTags);
      all.keys.push(...each.keys);
      all.others.push(...each.others);
    }
    return all;
  }

  /** The id is the narrowest key, and then what looks like a foreign key. */
  private rankOf(condition: KeyCondition): number {
    if (this.isById(condition)) return 0;
    return condition.keys.every(({property}) => /id$/i.test(property)) ? 1 : 2;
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
