// Finds the names that one statement uses. It knows nothing of the schema, and
// where a word may be one of two things it reports both.
import {Token, wordSet} from './tokens';

/** The name of a table or a function, in lower case. */
export interface Name {
  schema?: string;
  name: string;
}

export type WriteVerb = 'insert' | 'update' | 'delete' | 'truncate';

export const ROW_VERBS: WriteVerb[] = ['insert', 'update', 'delete'];

/** What a write does to one table. */
export interface TableWrite {
  verbs: WriteVerb[];
  /** The columns that an update may set, in lower case. Without it, any. */
  columns?: string[];
}

/** Stands where a table's name was expected and not found. No table has this name. */
const UNREADABLE: Name = {name: ''};

/** The words that a list of tables follows. */
const OPENS_TABLES = wordSet('from join straight_join using update table');
/** The words after which a comma no longer divides tables. */
const CLOSES_TABLES = wordSet(`select where group having order window limit set
  values returning union intersect except into for when`);
/** A FROM belongs to a query only after one of these. `extract(day FROM …)` has none. */
const TAKES_FROM = wordSet('select perform delete update');
/** The words that may stand between a verb and its table. */
const MODIFIERS =
  wordSet(`into from only table lateral low_priority high_priority
  delayed quick ignore materialized view concurrently`);
/** After these, UPDATE names a lock or a clause of an upsert, and not a statement. */
const PRECEDES_UPDATE_CLAUSE = wordSet('for key');
/** A name and a bracket after these are an alias, a type or a cursor, and not a call. */
const PRECEDES_ALIAS = wordSet('as :: ) ordinality open');

export class Statement {
  /** Each name that may be a table's. Columns are among them. */
  readonly names: Name[] = [];
  /** The names that stand where only a table can. */
  readonly tables: Name[];
  /** Each name that a bracket follows. With `isCertain`, it is no alias or type. */
  readonly calls: (Name & {isCertain: boolean})[] = [];
  readonly writes: (TableWrite & {target: Name})[] = [];
  /** The positions of the names that writes go to. A bracket there lists columns. */
  private readonly targets = new Set<number>();
  /** The names that WITH gives to its queries. */
  private readonly queryNames = new Set<string>();

  constructor(readonly tokens: Token[]) {
    this.findQueryNames();
    this.tables = this.tablesBetween(0, tokens.length).filter(
      ({schema, name}) => schema !== undefined || !this.queryNames.has(name),
    );
    tokens.forEach((_token, at) => this.readWrite(at));
    tokens.forEach((_token, at) => this.readName(at));
  }

  /** The keyword or symbol at a position. After a dot, any word is a name. */
  wordAt(at: number): string {
    const {type, text} = this.tokens[at] ?? {};
    if (type === 'symbol') return text;
    const before = this.tokens[at - 1];
    return type === 'word' &&
      !(before?.type === 'symbol' && before.text === '.')
      ? text
      : '';
  }

  has(word: string): boolean {
    return this.tokens.some((_token, at) => this.wordAt(at) === word);
  }

  /** Reads a name with its qualifiers, and gives the position after it. */
  private nameAt(start: number): [Name, number] | undefined {
    const parts: string[] = [];
    for (let at = start; ; at += 2) {
      const {type, text} = this.tokens[at] ?? {};
      if (type !== 'word' && type !== 'name') return undefined;
      parts.push(text.toLowerCase());
      if (this.wordAt(at + 1) !== '.' || this.wordAt(at + 2) === '*') {
        return [{schema: parts.at(-2), name: parts.at(-1)!}, at + 1];
      }
    }
  }

  private readName(at: number): void {
    const before = this.wordAt(at - 1);
    const [found, end] = this.nameAt(at) ?? [];
    if (!found || before === '.') return;
    // MySQL calls a procedure without brackets too.
    if (this.wordAt(end!) !== '(' && !this.isCall(at - 1)) {
      if (before !== 'as') this.names.push(found);
    } else if (!this.targets.has(at)) {
      const isAlias =
        PRECEDES_ALIAS.has(before) || this.queryNames.has(found.name);
      this.calls.push({...found, isCertain: !isAlias});
    }
  }

  private isCall(at: number): boolean {
    const word = this.wordAt(at + 1);
    return (
      this.wordAt(at) === 'call' &&
      word !== 'as' &&
      !OPENS_TABLES.has(word) &&
      !CLOSES_TABLES.has(word)
    );
  }

  /** Finds `name AS (` and `name (columns) AS (`, with or without MATERIALIZED. */
  private findQueryNames(): void {
    const opened: number[] = [];
    let lastOpened = 0;
    this.tokens.forEach((_token, at) => {
      const word = this.wordAt(at);
      if (word === '(') opened.push(at);
      else if (word === ')') lastOpened = opened.pop() ?? 0;
      if (
        word !== 'as' ||
        !/^(?:\(|not|materialized)$/.test(this.wordAt(at + 1))
      )
        return;
      const name =
        this.tokens[this.wordAt(at - 1) === ')' ? lastOpened - 1 : at - 1];
      if (name) this.queryNames.add(name.text.toLowerCase());
    });
  }

  /** Lists the names in each FROM, JOIN and their like. */
  private tablesBetween(start: number, end: number): Name[] {
    const tables: Name[] = [];
    // There is one of these for each open bracket.
    const levels = [{takesFrom: false, listsTables: false}];
    let isExpected = false;
    for (let at = start; at < end; at++) {
      const word = this.wordAt(at);
      const level = levels.at(-1)!;
      level.takesFrom ||= TAKES_FROM.has(word);
      if (word === '(')
        levels.push({takesFrom: false, listsTables: isExpected});
      else if (word === ')' && levels.length > 1) levels.pop();
      else if (word === ',') isExpected = level.listsTables;
      else if (CLOSES_TABLES.has(word) || word === 'with') {
        isExpected = level.listsTables = false;
      } else if (this.opensTables(at, level)) {
        isExpected = level.listsTables = true;
      } else if (isExpected && !this.isModifier(at)) {
        isExpected = false;
        const [found, after] = this.nameAt(at) ?? [UNREADABLE, at + 1];
        if (this.wordAt(after) !== '(' && word !== 'dual') tables.push(found);
      }
    }
    return tables;
  }

  private opensTables(
    at: number,
    level: {takesFrom: boolean; listsTables: boolean},
  ): boolean {
    const word = this.wordAt(at);
    if (!OPENS_TABLES.has(word)) return false;
    if (word === 'update') return this.beginsUpdate(at);
    // USING also lists the columns of a join, and names a character set.
    if (word === 'using')
      return level.listsTables && this.wordAt(at + 1) !== '(';
    if (word === 'from')
      return level.takesFrom && this.wordAt(at - 1) !== 'distinct';
    return word !== 'straight_join' || level.listsTables;
  }

  private beginsUpdate(at: number): boolean {
    // In MariaDB's `SET STATEMENT … FOR UPDATE`, a whole statement follows the FOR.
    const isWrapped =
      this.wordAt(1) === 'statement' && this.find('for', 0) === at - 1;
    const isClause =
      PRECEDES_UPDATE_CLAUSE.has(this.wordAt(at - 1)) ||
      this.wordAt(at + 1) === 'set';
    return isWrapped || !isClause;
  }

  /** SQLite writes `INSERT OR REPLACE` and `UPDATE OR IGNORE`. */
  private isModifier(at: number): boolean {
    const word = this.wordAt(at);
    return MODIFIERS.has(word) || word === 'or' || this.wordAt(at - 1) === 'or';
  }

  private readWrite(at: number): void {
    const verb = this.wordAt(at);
    const before = this.wordAt(at - 1);
    const next = this.wordAt(at + 1);
    // `replace(…)` is a function, and `AS delete` is an alias.
    if (before === 'as' || (next === '(' && verb !== 'update')) return;
    switch (verb) {
      case 'insert':
      case 'replace':
        if (before === 'or' || this.isMergeAction(at)) return;
        return this.addWrite([this.targetOf(at)], this.insertionAt(at));
      case 'merge':
        if (next !== 'into') return;
        return this.addWrite([this.targetOf(at)], {verbs: ROW_VERBS});
      case 'update':
        if (this.beginsUpdate(at)) this.readUpdate(at);
        return;
      case 'delete': {
        if (this.isMergeAction(at)) return;
        const target = this.targetOf(at);
        // MySQL can delete from several tables at once, and names them by alias.
        const isOfSeveral =
          !this.hasBetween('from', at, this.targetAt(at)) || this.has('using');
        // `tables` leaves out the name of a WITH query, but as a target that means the table.
        const isShadowed = this.queryNames.has(target.name);
        const targets = isOfSeveral
          ? [...this.tables, ...(isShadowed ? [target] : [])]
          : [target];
        return this.addWrite(targets, {verbs: ['delete']});
      }
      case 'truncate':
        for (let each = at; each < this.tokens.length; each++) {
          if (each > at && this.wordAt(each) !== ',') continue;
          this.addWrite([this.targetOf(each)], {verbs: ['truncate']});
        }
        return;
      case 'refresh':
        if (next === 'materialized')
          this.addWrite([this.targetOf(at)], {verbs: ROW_VERBS});
    }
  }

  private insertionAt(at: number): TableWrite {
    const replaces =
      this.wordAt(at) === 'replace' || this.wordAt(at + 2) === 'replace';
    if (replaces) return {verbs: ROW_VERBS};
    const upsertAt = this.tokens.findIndex(
      (_token, each) => each > at && this.wordAt(each) === 'update',
    );
    if (upsertAt < 0) return {verbs: ['insert']};
    // SQLite allows several ON CONFLICT clauses, so take the names up to the end.
    const columns = this.columnsBetween(upsertAt, this.tokens.length);
    return {verbs: ['insert', 'update'], columns};
  }

  private readUpdate(at: number): void {
    const setAt = this.find('set', at);
    const listed = this.tablesBetween(at, setAt);
    const targets = listed.length > 0 ? listed : [UNREADABLE];
    if (this.wordAt(at + 2) === 'replace')
      return this.addWrite(targets, {verbs: ROW_VERBS});
    const columns = this.columnsBetween(setAt, this.find('where', setAt));
    this.addWrite(targets, {verbs: ['update'], columns});
  }

  /** Gives the names in a SET clause, or `undefined` if a parameter supplies them. */
  private columnsBetween(start: number, end: number): string[] | undefined {
    const columns: string[] = [];
    for (let at = start; at < end; at++) {
      const {type, text} = this.tokens[at];
      const isColumnExpected = /^(?:set|update|,)$/.test(this.wordAt(at - 1));
      if (isColumnExpected && (text === '?' || type === 'string'))
        return undefined;
      // In SQLite, these are other names for the primary key.
      if (/^(?:rowid|_rowid_|oid)$/i.test(text)) return undefined;
      if (type === 'word' || type === 'name') columns.push(text.toLowerCase());
    }
    return columns;
  }

  /** Finds a keyword outside the brackets that open after `start`, or else the end. */
  private find(keyword: string, start: number): number {
    let depth = 0;
    for (let at = start; at < this.tokens.length; at++) {
      const word = this.wordAt(at);
      if (word === '(') depth++;
      else if (word === ')') depth--;
      if (depth < 0 || (depth === 0 && word === keyword)) return at;
    }
    return this.tokens.length;
  }

  private hasBetween(keyword: string, start: number, end: number): boolean {
    return this.find(keyword, start) < end;
  }

  private isMergeAction(at: number): boolean {
    return (
      this.wordAt(at - 1) === 'then' &&
      this.writes.length > 0 &&
      this.has('merge')
    );
  }

  private targetAt(verbAt: number): number {
    let at = verbAt + 1;
    while (this.isModifier(at)) at++;
    return at;
  }

  private targetOf(verbAt: number): Name {
    const at = this.targetAt(verbAt);
    this.targets.add(at);
    return this.nameAt(at)?.[0] ?? UNREADABLE;
  }

  private addWrite(targets: Name[], write: TableWrite): void {
    for (const target of targets) this.writes.push({...write, target});
  }
}
