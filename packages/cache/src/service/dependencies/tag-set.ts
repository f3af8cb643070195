import {expiryIn} from './expiry-tags';
import {tableOf} from './table-tags';

/** The most tags that an entry has for single records and keys. */
export const MAX_RECORD_TAGS = 500;

/** A set of tags. Past `MAX_RECORD_TAGS`, a table's tag replaces those of its records. */
export class TagSet implements Iterable<string> {
  private readonly others = new Set<string>();
  private readonly byTable = new Map<string, Set<string>>();
  private records = 0;
  private earliestExpiry?: string;

  /** `widen` gives the tag that covers all of a table's records. */
  constructor(private readonly widen: (table: string) => string) {}

  get size(): number {
    return this.others.size + this.records;
  }

  has(tag: string): boolean {
    return this.others.has(tag);
  }

  hasRecordsOf(table: string | undefined): boolean {
    return table !== undefined && this.byTable.has(table);
  }

  add(tag: string): void {
    const table = tableOf(tag);
    if (table === undefined) return this.addOther(tag);
    let tags = this.byTable.get(table);
    if (!tags) {
      if (this.others.has(this.widen(table))) return;
      this.byTable.set(table, (tags = new Set()));
    }
    if (tags.has(tag)) return;
    tags.add(tag);
    if (++this.records > MAX_RECORD_TAGS) this.widenLargest();
  }

  *[Symbol.iterator](): Iterator<string> {
    yield* this.others;
    for (const [table, tags] of this.byTable) {
      if (!this.others.has(this.widen(table))) yield* tags;
    }
  }

  /** Of the tags that limit an entry's life, only the earliest matters. */
  private addOther(tag: string): void {
    const until = expiryIn(tag);
    if (until !== Infinity) {
      const {earliestExpiry = ''} = this;
      if (expiryIn(earliestExpiry) <= until) return;
      this.others.delete(earliestExpiry);
      this.earliestExpiry = tag;
    }
    this.others.add(tag);
  }

  private widenLargest(): void {
    const [table, tags] = [...this.byTable].reduce((largest, each) =>
      each[1].size > largest[1].size ? each : largest,
    );
    this.byTable.delete(table);
    this.records -= tags.size;
    this.others.add(this.widen(table));
  }
}
