// Reads PostgreSQL's catalog, which any role may do.
import {
  CatalogColumn,
  CatalogDescription,
  indexBy,
  OWN_PREFIX,
  ReferentialAction,
  Routine,
  TableDescription,
  Trigger,
} from '../catalog/types';
import {ROW_VERBS, WriteVerb} from '../sql/statement';
import {quoted, SqlSyntax, wordSet} from '../sql/tokens';

/** `hasEscapes` is for a server whose `standard_conforming_strings` is off. */
export function postgresSyntax(hasEscapes = false): SqlSyntax {
  const dollars = String.raw`(?<tag>\$(?:[A-Za-z_\P{ASCII}][\w\P{ASCII}]*)?\$)[^]*?\k<tag>`;
  return {
    ignored: String.raw`--[^\n\r]*`,
    string: `[eE]${quoted("'", true)}|${quoted("'", hasEscapes)}|${dollars}`,
    quotedName: quoted('"'),
    nestsComments: true,
    foldsOnlyAscii: true,
    hasDeclareSection: true,
  };
}

export const postgresIdentity = (database: string): string =>
  `postgresql:${database}`;

const IS_USER_SCHEMA = `n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'`;

/** A function's code, after calls of those that its defaults use. An aggregate has only such calls. */
const BODY = `CASE WHEN prokind = 'a' OR lanname IN ('sql', 'plpgsql') THEN concat(
  (SELECT string_agg(format('SELECT %s.%I();', p.pronamespace::regnamespace, p.proname), '' ORDER BY p.oid)
    FROM pg_depend d JOIN pg_proc p ON p.oid = d.refobjid
    WHERE d.classid = 'pg_proc'::regclass AND d.objid = f.oid AND d.refclassid = 'pg_proc'::regclass),
  CASE WHEN prokind = 'a' THEN '' WHEN prosrc <> '' THEN prosrc
    ELSE substring(pg_get_functiondef(f.oid) FROM '\\n((?:BEGIN ATOMIC|RETURN ).*)$') END) END`;

/** What may stand for a call of a function: an operator, a cast, or a row's field of its name. */
const CALLED_BY = `ARRAY(
  SELECT oprname::text FROM pg_operator WHERE oprcode = f.oid AND lanname <> 'c'
  UNION SELECT unnest(CASE castcontext WHEN 'e' THEN ARRAY['::', 'cast'] ELSE ARRAY[''] END) FROM pg_cast WHERE castfunc = f.oid AND lanname <> 'c'
  UNION SELECT proname::text FROM pg_type WHERE oid = proargtypes[0] AND typtype = 'c' AND pronargs - pronargdefaults <= 1
  ORDER BY 1)`;

// It is one statement, so that all of its parts are of one moment. It asks what a
// view uses, because `pg_get_viewdef` would lock its tables, and wait for a migration.
export const CATALOG_QUERY = `
WITH relations AS (
  SELECT c.oid, n.nspname, c.relname, c.relkind, c.relrowsecurity
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND ${IS_USER_SCHEMA}
), code AS (
  SELECT 'pg_rewrite'::regclass AS class, oid, ev_class AS owner,
    CASE ev_type WHEN '1' THEN 'query' ELSE 'rule' END AS kind FROM pg_rewrite
  UNION ALL SELECT 'pg_policy'::regclass, oid, polrelid, 'query' FROM pg_policy
  UNION ALL SELECT 'pg_attrdef'::regclass, oid, adrelid, 'expression' FROM pg_attrdef
  UNION ALL SELECT 'pg_type'::regclass, t.oid, attrelid, 'expression' FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE typdefaultbin IS NOT NULL
  UNION ALL SELECT 'pg_constraint'::regclass, oid, conrelid, 'expression' FROM pg_constraint WHERE contype = 'c'
), functions AS (
  SELECT p.*, n.nspname, l.lanname, ${IS_USER_SCHEMA} AS is_own
  FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
  WHERE n.nspname !~ '^pg_(toast_)?temp'
)
SELECT json_build_object(
  'database', current_database(),
  'hasEscapes', current_setting('standard_conforming_strings') = 'off',
  'keywords', (SELECT json_agg(word) FROM pg_get_keywords()),
  'tables', (SELECT json_agg(json_build_array(oid, nspname, relname, relkind, relrowsecurity) ORDER BY oid) FROM relations),
  'parents', (SELECT json_agg(json_build_array(inhrelid, inhparent) ORDER BY inhrelid, inhseqno) FROM pg_inherits),
  'columns', (
    SELECT json_agg(json_build_array(a.attrelid, a.attnum, a.attname, coalesce(base.typname, t.typname),
      coalesce(base.typtype, t.typtype), a.attgenerated <> '', coalesce(l.collisdeterministic, true),
      greatest(a.atttypmod, t.typtypmod)) ORDER BY a.attrelid, a.attnum)
    FROM relations r JOIN pg_attribute a ON a.attrelid = r.oid JOIN pg_type t ON t.oid = a.atttypid
    LEFT JOIN pg_type base ON base.oid = t.typbasetype LEFT JOIN pg_collation l ON l.oid = a.attcollation
    WHERE a.attnum > 0 AND NOT a.attisdropped),
  'keys', (
    SELECT json_agg(json_build_array(conrelid, contype, conkey, confrelid, confkey, confdeltype, confupdtype) ORDER BY oid)
    FROM pg_constraint WHERE contype IN ('p', 'f')),
  'triggers', (
    SELECT json_agg(json_build_array(t.tgrelid, t.tgname, t.tgtype, t.tgfoid) ORDER BY t.oid)
    FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
    WHERE p.proname !~ '^(RI_FKey_|unique_key_recheck$|${OWN_PREFIX})'),
  'uses', (
    SELECT json_agg(json_build_array(owner, kind, used) ORDER BY owner, kind, used) FROM (
      SELECT DISTINCT code.owner, code.kind, CASE d.refclassid WHEN 'pg_class'::regclass
        THEN (SELECT format('TABLE %I.%I', n.nspname, c.relname) FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
          WHERE c.oid = d.refobjid AND c.relkind <> 'S' AND (code.kind = 'rule' OR code.kind = 'query' AND c.oid <> code.owner))
        ELSE (SELECT format('SELECT %I.%I()', n.nspname, p.proname) FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
          WHERE p.oid = coalesce((SELECT oprcode::oid FROM pg_operator WHERE oid = d.refobjid), d.refobjid)) END AS used
      FROM code JOIN relations r ON r.oid = code.owner JOIN pg_depend d ON d.classid = code.class AND d.objid = code.oid
      WHERE d.refclassid IN ('pg_class'::regclass, 'pg_proc'::regclass, 'pg_operator'::regclass)
    ) uses WHERE used IS NOT NULL),
  'functions', (
    SELECT json_agg(json_build_array(oid, CASE WHEN is_own THEN nspname ELSE '' END, proname, provolatile, proparallel,
      CASE WHEN is_own THEN ${BODY} END, CASE WHEN is_own AND provolatile <> 'i' THEN ${CALLED_BY} END) ORDER BY oid) FROM functions f)
)::text AS catalog`;

type Oid = string;
type ColumnRow = [
  table: Oid,
  number: number,
  name: string,
  type: string,
  typeKind: string,
  isGenerated: boolean,
  isDeterministic: boolean,
  modifier: number,
];
type KeyRow = [
  table: Oid,
  kind: 'p' | 'f',
  columns: number[],
  parent: Oid,
  parentColumns: number[],
  onDelete: string,
  onUpdate: string,
];
type TriggerRow = [table: Oid, name: string, flags: number, routine: Oid];
type UseRow = [table: Oid, kind: 'query' | 'rule' | 'expression', sql: string];
type FunctionRow = [
  oid: Oid,
  schema: string,
  name: string,
  volatility: string,
  parallel: string,
  body: string | null,
  calledBy: string[] | null,
];

/** The answer to `CATALOG_QUERY`. A list without rows is `null`. */
interface Answer {
  database: string;
  hasEscapes: boolean;
  keywords: string[];
  tables:
    | [
        oid: Oid,
        schema: string,
        name: string,
        kind: string,
        hasPolicies: boolean,
      ][]
    | null;
  parents: [table: Oid, parent: Oid][] | null;
  columns: ColumnRow[] | null;
  keys: KeyRow[] | null;
  triggers: TriggerRow[] | null;
  /** The tables and functions that a table's own code uses, each as a statement. */
  uses: UseRow[] | null;
  functions: FunctionRow[];
}

const KINDS: Record<string, TableDescription['kind']> = {
  r: 'table',
  p: 'table',
  v: 'view',
  m: 'materializedView',
  f: 'opaque',
};
const ACTIONS: Record<string, ReferentialAction> = {
  a: 'none',
  r: 'none',
  c: 'cascade',
  n: 'set',
  d: 'set',
};
/** The bits of `pg_trigger.tgtype`. */
const BEFORE_EACH_ROW = 0b11;
const VERB_BITS: Record<WriteVerb, number> = {
  insert: 4,
  delete: 8,
  update: 16,
  truncate: 32,
};

const NUMBER_TYPES = wordSet('int2 int4 int8 numeric');
const TEXT_TYPES = wordSet('text varchar bpchar citext uuid');
const OTHER_SMALL_TYPES = wordSet(
  'bool float4 float8 date time timetz timestamp timestamptz',
);
/** Built-in functions that are unsafe in parallel only for the session's state that they use. */
const USES_ONLY_SESSION =
  /^(?:nextval|currval|setval|lastval|set_config|current_schemas?|random\w*|setseed|age|pg_notify|pg_backend_pid|txid_\w+|pg_current_\w+|pg_\w*advisory_\w+|inet_\w+)$/;

/** Trigger functions that come with PostgreSQL, and only set a column. */
const STOCK_TRIGGERS = wordSet('moddatetime insert_username');

export function describePostgres(json: string): CatalogDescription {
  const answer: Answer = JSON.parse(json);
  const byOid = <T extends [Oid, ...unknown[]]>(
    rows: T[] | null,
  ): ((oid: Oid) => T[]) => indexBy(rows ?? [], ([oid]) => oid);
  const [
    tablesOf,
    parentsOf,
    columnsOf,
    keysOf,
    triggersOf,
    usesOf,
    functionsOf,
  ] = [
    byOid(answer.tables),
    byOid(answer.parents),
    byOid(answer.columns),
    byOid(answer.keys),
    byOid(answer.triggers),
    byOid(answer.uses),
    byOid(answer.functions),
  ] as const;
  const nameOf = (oid: Oid): {schema: string; name: string} => {
    const [, schema = '', name = ''] = tablesOf(oid)[0] ?? [];
    return {schema, name};
  };
  const columnNames = (oid: Oid, numbers: number[]): string[] =>
    columnsOf(oid)
      .filter(([, number]) => numbers.includes(number))
      .map(([, , name]) => name);

  const tables = (answer.tables ?? []).map(
    ([oid, schema, name, kind, hasPolicies]): TableDescription => {
      const keys = keysOf(oid);
      const primaryKey = columnNames(
        oid,
        keys.find(key => key[1] === 'p')?.[2] ?? [],
      );
      const id =
        primaryKey.length === 1
          ? primaryKey[0]
          : primaryKey.find(each => each === 'id');
      const sqlOf = (use: UseRow[1]): string[] =>
        usesOf(oid)
          .filter(row => row[1] === use)
          .map(row => row[2]);
      return {
        schema,
        name,
        kind: KINDS[kind],
        // Under a policy, a change to any column may bring a row into a query by any key but the id.
        columns: columnsOf(oid)
          .map(columnOf)
          .map(column =>
            hasPolicies && column.name !== id
              ? {...column, isComparable: false}
              : column,
          ),
        primaryKey,
        // A materialized view changes only when it is refreshed.
        query: kind === 'm' ? undefined : sqlOf('query').join(';'),
        parents: parentsOf(oid).map(([, parent]) => nameOf(parent)),
        foreignKeys: keys
          .filter(key => key[1] === 'f')
          .map(([, , columns, parent, parentColumns, onDelete, onUpdate]) => ({
            columns: columnNames(oid, columns),
            parent: nameOf(parent),
            parentColumns: columnNames(parent, parentColumns),
            onDelete: ACTIONS[onDelete],
            onUpdate: ACTIONS[onUpdate],
          })),
        triggers: [
          ...triggersOf(oid).map(row => triggerOf(row, functionsOf(row[3])[0])),
          // The catalog does not say which of the tables in a rule it writes.
          ...sqlOf('rule').map(sql => ({
            description: 'a rule',
            verbs: ROW_VERBS,
            body: sql.replace(/^TABLE/, 'MERGE INTO'),
          })),
          ...sqlOf('expression').map(body => ({
            description: 'a default or a check',
            verbs: ROW_VERBS,
            body,
          })),
        ],
      };
    },
  );
  const routines = answer.functions.map(routineOf);
  const isHarmless = ({schema, access}: Routine): boolean =>
    !schema && access === 'none';
  return {
    identity: postgresIdentity(answer.database),
    systemSchema: 'pg_catalog',
    syntax: postgresSyntax(answer.hasEscapes),
    tables,
    routines: routines.filter(routine => !isHarmless(routine)),
    harmlessNames: [
      ...answer.keywords,
      ...routines.filter(isHarmless).map(({name}) => name),
    ],
  };
}

function columnOf([
  ,
  ,
  name,
  type,
  typeKind,
  isGenerated,
  isDeterministic,
  modifier,
]: ColumnRow): CatalogColumn {
  const isNumber = NUMBER_TYPES.has(type);
  const isText = TEXT_TYPES.has(type) || typeKind === 'e';
  // A `numeric` with a negative scale rounds whole numbers. This is the scale's sign bit.
  const rounds =
    type === 'numeric' && modifier > 0 && ((modifier - 4) & 0x400) !== 0;
  return {
    name,
    isComparable: (isNumber && !rounds) || (isText && isDeterministic),
    isNumber,
    isAsciiOnly: type === 'citext',
    isAutomatic: isGenerated,
    isSmall: isNumber || isText || OTHER_SMALL_TYPES.has(type),
  };
}

function triggerOf([, name, flags]: TriggerRow, row?: FunctionRow): Trigger {
  const routine = row && routineOf(row);
  const verbs = (Object.keys(VERB_BITS) as WriteVerb[]).filter(
    verb => flags & VERB_BITS[verb],
  );
  const changesRow = verbs.includes('insert') || verbs.includes('update');
  return {
    description: `the trigger "${name}"`,
    verbs,
    body: routine?.body ?? (routine?.access === 'none' ? '' : undefined),
    isBefore: changesRow && (flags & BEFORE_EACH_ROW) === BEFORE_EACH_ROW,
  };
}

function routineOf([
  ,
  schema,
  name,
  volatility,
  parallel,
  body,
  calledBy,
]: FunctionRow): Routine {
  const isCompiled = body === null;
  // A function that is safe in parallel cannot write, and a built-in one reads no table.
  const touchesNothing =
    volatility === 'i' ||
    (isCompiled && parallel === 's' && (!schema || volatility === 'v')) ||
    (!schema && USES_ONLY_SESSION.test(name)) ||
    (isCompiled && STOCK_TRIGGERS.has(name));
  const onlyReads = volatility === 's' || parallel === 's';
  const access = touchesNothing ? 'none' : onlyReads ? 'read' : 'write';
  return {
    schema,
    name,
    access,
    body: body ?? undefined,
    calledBy: calledBy ?? undefined,
  };
}
