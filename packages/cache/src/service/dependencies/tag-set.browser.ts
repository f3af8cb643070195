/** A browser tracks no database, so there are no records' tags to widen. */
export class TagSet extends Set<string> {
  constructor(_widen: (table: string) => string) {
    super();
  }
}
