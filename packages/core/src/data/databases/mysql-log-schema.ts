// The change log of MySQL and MariaDB. An appended log would need pruning, which
// locks rows and so could make one writer wait for another. Here, instead, each
// connection that writes claims a slot, which no other has until it disconnects.
// For each slot and table there is a count of changes, and a ring of the latest.
//
// So the log cannot grow, and writers never meet, unless a prepared XA transaction
// keeps its rows after its connection has gone. A count is part of its transaction,
// so a reader sees exactly the changes that were committed.
import {Table} from '../catalog/table';
import {OWN_PREFIX} from '../catalog/types';
import {WriteVerb} from '../sql/statement';
import {
  entryHeadOf,
  loggedColumnsOf,
  MAX_LOGGED_LENGTH,
  MAX_LOGGED_ROWS as RING,
  shortHash,
} from './change-log';

export const COUNTS = `${OWN_PREFIX}change_counts`;
export const LOG = `${OWN_PREFIX}changes`;
const TABLE_KEY = 'table_key char(12) CHARACTER SET ascii NOT NULL';
export const CREATE_TABLES = [
  `CREATE TABLE IF NOT EXISTS ${COUNTS} (slot int NOT NULL, ${TABLE_KEY}, total bigint NOT NULL,
  PRIMARY KEY (slot, table_key)) ENGINE=InnoDB`,
  `CREATE TABLE IF NOT EXISTS ${LOG} (slot int NOT NULL, ${TABLE_KEY}, place int NOT NULL, number bigint NOT NULL,
  entry mediumtext CHARACTER SET utf8mb4, PRIMARY KEY (slot, table_key, place)) ENGINE=InnoDB`,
];
/** It changes nothing, and fails for an account whose triggers could not count a change. */
export const PROBE = `INSERT INTO ${COUNTS} SELECT 0, '', 0 FROM DUAL WHERE 0 ON DUPLICATE KEY UPDATE total = total`;

/** What a trigger's SQL depends on. */
export interface Server {
  isMariaDb: boolean;
  hasSnapshotIsolation: boolean;
}

export const quoteName = (text: string): string =>
  `\`${text.replaceAll('`', '``')}\``;
/** It is in hexadecimal, because what a backslash means depends on the session's mode. */
export const literal = (text: string): string =>
  /^\w+$/.test(text)
    ? `'${text}'`
    : `_utf8mb4 X'${Buffer.from(text).toString('hex')}'`;
export const keyOf = (table: Table): string => shortHash(table.name);
export const triggerName = (table: Table, verb: WriteVerb): string =>
  `${OWN_PREFIX}${keyOf(table)}_${verb}`;

const SLOT = `@${OWN_PREFIX}slot`;
const TOTAL = `@${OWN_PREFIX}total`;
const ENTRY = `@${OWN_PREFIX}entry`;
const SLOT_LOCK = `CONCAT_WS('_', '${OWN_PREFIX}slot', ${SLOT})`;

/**
 * The handler ignores any error, as from a column that has gone. The count then has
 * no entry, which a reader takes for a change to the whole table.
 *
 * Slots step as ids do, so that the nodes of a cluster never share one.
 *
 * `NOW(6)` stands still during a statement, so two laps of the ring that end at
 * the same time are of one statement, whose other rows need no logging. The time is not trusted if it is a whole second, or
 * far from the real time, as in a session that has set its own clock.
 *
 * The body's `label` is a hash, by which a later migration knows that it is up to date.
 */
export function createTrigger(
  table: Table,
  verb: WriteVerb,
  server: Server,
): {sql: string; label: string} {
  const key = keyOf(table);
  const [lapAt, doneAt] = ['lap', 'done'].map(
    each => `@${OWN_PREFIX}${each}_${key}`,
  );
  const row = (source: string): string => {
    const values = loggedColumnsOf(table).map(
      column =>
        `CONVERT(LEFT(${source}.${quoteName(column.name)}, ${MAX_LOGGED_LENGTH}) USING utf8mb4)`,
    );
    return `JSON_ARRAY(${values.join(', ')})`;
  };
  const [old, now] = [
    verb === 'insert' ? "''" : row('OLD'),
    verb === 'delete' ? "''" : row('NEW'),
  ];
  // The slot's last owner may have written its rows after this transaction's snapshot.
  const insert = server.hasSnapshotIsolation
    ? 'SET STATEMENT innodb_snapshot_isolation = 0 FOR INSERT'
    : 'INSERT';
  const body = `BEGIN
  DECLARE CONTINUE HANDLER FOR SQLEXCEPTION, SQLWARNING BEGIN END;
  IF NOT ${doneAt} <=> NOW(6) THEN
    IF NOT IS_USED_LOCK(${SLOT_LOCK}) <=> CONNECTION_ID() THEN
      SET ${SLOT} = @@global.auto_increment_offset;
      WHILE GET_LOCK(${SLOT_LOCK}, 0) = 0 DO SET ${SLOT} = ${SLOT} + @@global.auto_increment_increment; END WHILE;
    END IF;
    ${insert} INTO ${COUNTS} VALUES (IFNULL(${SLOT}, 0), '${key}', ${TOTAL} := 1) ON DUPLICATE KEY UPDATE total = (${TOTAL} := total + 1);
    ${insert} INTO ${LOG} VALUES (IFNULL(${SLOT}, 0), '${key}', ${TOTAL} % ${RING}, ${TOTAL},
      ${ENTRY} := CONCAT(${literal(`${entryHeadOf(table)}[`)}, ${old}, '],"new":[', ${now}, ']}'))
      ON DUPLICATE KEY UPDATE number = ${TOTAL}, entry = ${ENTRY};
    IF ${TOTAL} % ${RING + 1} = 0 THEN
      SET ${doneAt} = IF(${lapAt} <=> NOW(6), NOW(6), NULL),
        ${lapAt} = IF(MICROSECOND(NOW(6)) > 0 AND ABS(TIMESTAMPDIFF(SECOND, NOW(), SYSDATE())) < 5, NOW(6), NULL);
    END IF;
  END IF;
END`;
  const label = `version_${shortHash(body)}`;
  const sql = `CREATE TRIGGER ${triggerName(table, verb)} AFTER ${verb.toUpperCase()} ON ${quoteName(table.name)} FOR EACH ROW ${label}: ${body}`;
  return {sql, label};
}
