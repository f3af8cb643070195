// Reads the catalog of MySQL and MariaDB. It shows an account only what that has a
// privilege for, so what is missing from it may exist all the same.
import {
  CatalogColumn,
  CatalogDescription,
  ForeignKey,
  indexBy,
  OWN_PREFIX,
  referentialAction,
  TableDescription,
  Trigger,
  Query,
} from '../catalog/types';
import {ROW_VERBS, WriteVerb} from '../sql/statement';
import {quoted, SqlSyntax, wordSet} from '../sql/tokens';

export function mysqlSyntax(hasEscapes = true): SqlSyntax {
  return {
    // The server runs what is in `/*! … */`, so only its two ends are passed over.
    ignored: String.raw`(?:--(?![^\x00-\x20])|#)[^\n]*|/\*M?!\d*|/\*[^]*?\*/|\*/(?!\*)`,
    string: quoted("'", hasEscapes),
    // Double quotes hold a name or a string, by the session's mode. A name is the safer guess.
    quotedName: `${quoted('`')}|${quoted('"', hasEscapes)}`,
    commitsOnBegin: true,
  };
}

export const mysqlIdentity = (database: string): string => `mysql:${database}`;

/** MySQL does not list its functions, and MariaDB lists only some. */
const BUILT_IN = `acos adddate addtime any_value ascii asin atan atan2 bin bin_to_uuid
  bit_and bit_count bit_length bit_or bit_xor char_length character_length concat_ws
  connection_id conv convert_tz cos cot crc32 cume_dist curdate curtime date_add date_format
  date_sub datediff dayname dayofmonth dayofweek dayofyear degrees elt field find_in_set
  format found_rows from_base64 from_days from_unixtime get_lock group_concat hex ifnull
  inet6_aton inet6_ntoa inet_aton inet_ntoa instr isnull json_array json_array_append
  json_array_insert json_arrayagg json_contains json_contains_path json_depth json_extract
  json_insert json_keys json_length json_merge_patch json_merge_preserve json_object
  json_objectagg json_overlaps json_quote json_remove json_replace json_search json_set
  json_table json_type json_unquote json_valid json_value last_day last_insert_id lcase
  locate log10 log2 lpad makedate maketime md5 mid monthname now nth_value octet_length
  percent_rank pi pow quote radians rand regexp_instr regexp_like regexp_replace
  regexp_substr release_lock rpad sec_to_time sha1 sha2 sign sin sleep soundex space
  st_astext st_contains st_distance st_distance_sphere st_geomfromtext st_within st_x st_y
  std stddev stddev_pop stddev_samp str_to_date strcmp subdate substring_index subtime
  sysdate tan time_format time_to_sec timediff to_base64 to_days to_seconds ucase unhex
  unix_timestamp uuid uuid_short uuid_to_bin var_pop var_samp variance version weekday
  weekofyear yearweek point linestring polygon multipoint multilinestring multipolygon
  geometrycollection`;

/** Under these, two texts in ASCII are equal only if they have the same letters and digits. */
const KNOWN_COLLATIONS =
  /_bin$|^(?:ascii|latin1|utf8(?:mb[34])?)_(?:general|swedish|unicode(?:_520)?|0900|uca1400)(?:_nopad|_a[is])*_c[is]$/;
const INTEGER_BITS: Record<string, number> = {
  tinyint: 8,
  smallint: 16,
  mediumint: 24,
  int: 32,
  bigint: 64,
};
const TEXT_TYPES = wordSet(
  'char varchar tinytext text mediumtext longtext enum',
);
const OTHER_SMALL_TYPES = wordSet(
  'decimal float double date time datetime timestamp year',
);

interface Server {
  name: string | null;
  version: string;
  mode: string;
}

type Of<Names extends string> = Record<Names | 'tableName', string>;
type ColumnRow = Of<'name' | 'type' | 'fullType' | 'extra' | 'nullable'> & {
  collation: string | null;
  length: number | null;
  digits: number | null;
};
type KeyRow = Of<
  'name' | 'columnName' | 'parentSchema' | 'parent' | 'parentColumn'
>;
type RuleRow = Of<'name' | 'onDelete' | 'onUpdate'>;
type TriggerRow = Of<'name' | 'verb' | 'timing'> & {body: string | null};

export async function describeMysql(query: Query): Promise<CatalogDescription> {
  const [server] = await query<Server>(
    'SELECT DATABASE() AS name, VERSION() AS version, @@sql_mode AS mode',
  );
  const schema = server.name ?? '';
  const isMariaDb = server.version.includes('MariaDB');
  // A join of these views would open each table once for each row, so they are joined here.
  const select = async <T extends Of<never>>(
    sql: string,
  ): Promise<(table: string) => T[]> =>
    indexBy(await query<T>(sql), row => row.tableName);
  const tables = await query<Of<'type' | 'engine' | 'options'>>(
    `SELECT table_name AS tableName, table_type AS type, engine AS engine, create_options AS options
    FROM information_schema.tables WHERE table_schema = DATABASE() ORDER BY table_name`,
  );
  const columnsOf = await select<ColumnRow>(
    `SELECT table_name AS tableName, column_name AS name, data_type AS type, column_type AS fullType, extra AS extra, is_nullable AS nullable,
      collation_name AS collation, character_maximum_length AS length, numeric_precision - numeric_scale AS digits
    FROM information_schema.columns WHERE table_schema = DATABASE() ORDER BY ordinal_position`,
  );
  const keysOf = await select<KeyRow>(
    `SELECT table_name AS tableName, constraint_name AS name, column_name AS columnName,
      referenced_table_schema AS parentSchema, referenced_table_name AS parent, referenced_column_name AS parentColumn
    FROM information_schema.key_column_usage WHERE table_schema = DATABASE() ORDER BY constraint_name, ordinal_position`,
  );
  const rulesOf = await select<RuleRow>(
    `SELECT table_name AS tableName, constraint_name AS name, delete_rule AS onDelete, update_rule AS onUpdate
    FROM information_schema.referential_constraints WHERE constraint_schema = DATABASE()`,
  );
  const triggersOf = await select<TriggerRow>(
    `SELECT event_object_table AS tableName, trigger_name AS name, event_manipulation AS verb, action_timing AS timing, action_statement AS body
    FROM information_schema.triggers WHERE event_object_schema = DATABASE() AND trigger_name NOT LIKE '${OWN_PREFIX}%' ORDER BY trigger_name`,
  );
  const viewsOf = await select<Of<'body'>>(
    'SELECT table_name AS tableName, view_definition AS body FROM information_schema.views WHERE table_schema = DATABASE()',
  );
  const routines = await query<{name: string; body: string | null}>(
    'SELECT routine_name AS name, routine_definition AS body FROM information_schema.routines WHERE routine_schema = DATABASE() ORDER BY routine_name',
  );
  const listed = (sql: string): Promise<{name: string}[]> =>
    query<{name: string}>(sql).catch(() => []);
  const words = [
    ...(await listed('SELECT word AS name FROM information_schema.keywords')),
    ...(isMariaDb
      ? await listed(
          'SELECT `function` AS name FROM information_schema.sql_functions',
        )
      : []),
  ];
  const showsTriggersOf = await triggerVisibility(query);
  const [{Value: isolation}] = await query<{Value: string}>(
    "SHOW GLOBAL VARIABLES WHERE variable_name IN ('tx_isolation', 'transaction_isolation')",
  );

  // A partition can be exchanged with any table that has the same columns.
  const shapeOf = (table: string): string =>
    columnsOf(table)
      .map(({name}) => name)
      .join();
  const partitioned = new Set(
    tables
      .filter(({options}) => /partitioned/.test(options))
      .map(each => shapeOf(each.tableName)),
  );
  const described = tables.map(
    ({tableName: name, type, engine}): TableDescription => {
      const isView = type === 'VIEW';
      const body = viewsOf(name)[0]?.body;
      const holdsOwnRows =
        /^(?:InnoDB|MyISAM|Aria|MEMORY|ARCHIVE|CSV|ROCKSDB)$/i.test(engine);
      const hidden: Trigger = {
        description: 'the hidden triggers',
        verbs: ROW_VERBS,
        isBefore: true,
      };
      return {
        schema,
        name,
        kind: isView && body ? 'view' : holdsOwnRows ? 'table' : 'opaque',
        columns: columnsOf(name).map(columnOf),
        primaryKey: keysOf(name)
          .filter(key => key.name === 'PRIMARY')
          .map(key => key.columnName),
        query: body,
        hasMovableRows: partitioned.has(shapeOf(name)),
        lacksIsolation:
          !isView && (engine !== 'InnoDB' || isolation === 'READ-UNCOMMITTED'),
        foreignKeys: foreignKeysOf(keysOf(name), rulesOf(name)),
        triggers:
          isView || showsTriggersOf(name)
            ? triggersOf(name).map(triggerOf)
            : [hidden],
      };
    },
  );
  const isLimited = described.some(
    ({kind, name}) => kind === 'table' && !showsTriggersOf(name),
  );
  return {
    identity: mysqlIdentity(schema),
    identityOf: mysqlIdentity,
    syntax: mysqlSyntax(!server.mode.includes('NO_BACKSLASH_ESCAPES')),
    tables: described,
    // READS SQL DATA and its like are not enforced, so only the body counts.
    routines: routines.map(({name, body}) => ({
      schema,
      name,
      body: body ?? undefined,
      access: 'write',
    })),
    harmlessNames: [...wordSet(BUILT_IN), ...words.map(({name}) => name)],
    limitation: isLimited
      ? `its account may not see triggers, so each write invalidates all that was read from it: GRANT TRIGGER ON \`${schema}\`.*`
      : undefined,
  };
}

/** Gives a function that tells whether the account is shown a table's triggers. */
export async function triggerVisibility(
  query: Query,
): Promise<(table: string) => boolean> {
  const [{name: database, version}] = await query<Server>(
    'SELECT DATABASE() AS name, VERSION() AS version',
  );
  const [major, minor] = version.split('.').map(Number);
  // A recent MariaDB lists a trigger, without its body, to those who can set it off.
  const listsToWriters =
    version.includes('MariaDB') && major * 100 + minor >= 1011;
  const enough = listsToWriters
    ? /\b(?:ALL PRIVILEGES|TRIGGER|INSERT|UPDATE|DELETE)\b/
    : /\b(?:ALL PRIVILEGES|TRIGGER)\b/;
  // Unlike the views of privileges, this includes those that come with a role.
  const lines = (await query<object>('SHOW GRANTS')).map(row =>
    String(Object.values(row)[0]),
  );
  const granted = new Set<string>();
  for (const line of lines) {
    const [, verb, privileges, schema, table] =
      /^(GRANT|REVOKE) (.+?) ON [`"]?(.+?)[`"]?\.[`"]?(.+?)[`"]? (?:TO|FROM) /.exec(
        line,
      ) ?? [];
    if (
      !verb ||
      !enough.test(privileges) ||
      !namesSchema(schema, database ?? '')
    )
      continue;
    if (verb === 'GRANT') granted.add(table);
    else granted.delete(table);
  }
  return table => granted.has('*') || granted.has(table);
}

/** A grant names its schemas by a pattern, as LIKE has them. */
function namesSchema(pattern: string, schema: string): boolean {
  const source = pattern.replace(/\\+(.)|[\W_]/gu, (char, escaped?: string) => {
    if (char === '%' || char === '_') return char === '%' ? '.*' : '.';
    return `\\u{${(escaped ?? char).codePointAt(0)!.toString(16)}}`;
  });
  return pattern === '*' || new RegExp(`^${source}$`, 'u').test(schema);
}

function columnOf({
  name,
  type,
  fullType,
  extra,
  nullable,
  collation,
  length,
  digits,
}: ColumnRow): CatalogColumn {
  const isText = TEXT_TYPES.has(type);
  const isNumber = type in INTEGER_BITS || type === 'decimal';
  const isUnsigned = fullType.includes('unsigned');
  const limit =
    type === 'decimal'
      ? 10 ** Number(digits)
      : 2 ** (INTEGER_BITS[type] - (isUnsigned ? 0 : 1));
  return {
    name,
    isComparable:
      isNumber ||
      type === 'uuid' ||
      (isText && KNOWN_COLLATIONS.test(collation ?? '')),
    isNumber,
    isEnum: type === 'enum',
    isAsciiOnly: true,
    maxLength: isText ? Number(length) : undefined,
    range: isNumber ? [isUnsigned ? 0 : 1 - limit, limit - 1] : undefined,
    replacesNull: nullable === 'NO',
    // Whatever else stands here, such as GENERATED or ON UPDATE, sets the column.
    isAutomatic:
      !/^(?:auto_increment|default_generated|invisible|[ ,])*$/i.test(
        extra ?? '',
      ),
    isSmall:
      isText || isNumber || type === 'uuid' || OTHER_SMALL_TYPES.has(type),
  };
}

function foreignKeysOf(keys: KeyRow[], rules: RuleRow[]): ForeignKey[] {
  const referring = keys.filter(key => key.parent);
  return [...new Set(referring.map(key => key.name))].map(name => {
    const parts = referring.filter(key => key.name === name);
    const rule = rules.find(each => each.name === name);
    return {
      columns: parts.map(part => part.columnName),
      parent: {schema: parts[0].parentSchema, name: parts[0].parent},
      parentColumns: parts.map(part => part.parentColumn),
      onDelete: referentialAction(rule?.onDelete),
      onUpdate: referentialAction(rule?.onUpdate),
    };
  });
}

function triggerOf({name, verb, timing, body}: TriggerRow): Trigger {
  return {
    description: `the trigger "${name}"`,
    verbs: verb.toLowerCase().split(',') as WriteVerb[],
    body: body ?? undefined,
    isBefore: timing === 'BEFORE' && verb !== 'DELETE',
  };
}
