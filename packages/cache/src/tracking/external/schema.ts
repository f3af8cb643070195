// Makes, checks and removes the change logs and their triggers.
import {LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {ChangeLog, needsTriggers, Table} from '@loopwire/core/data';
import {driverError, invalidOption, show} from '@loopwire/core/internal';
import {CacheErrorCodes} from '../../stores/errors';
import {mayHaveTable} from '../table-lookup';
import {TrackedSource} from '../tracked-source';
import {FollowedTables} from './followed-tables';
import {LogSession} from './log-session';
import {ExternalSettings} from './options';

const CHECK_TIMEOUT_MS = 3000;
const MAX_NAMED = 10;
const ADVICE =
  'call migrateSchema() on CacheBindings.TRACKER, which makes only the change log and its triggers';

export function missingTriggersMessage(
  source: TrackedSource,
  tables: string[],
): string {
  const more =
    tables.length > MAX_NAMED ? ` and ${tables.length - MAX_NAMED} more` : '';
  const names = tables.slice(0, MAX_NAMED).map(show).join(', ') + more;
  return `In the datasource ${source.label}, the triggers of "track.external" are missing from ${names}: ${ADVICE}`;
}

export function hasChangeLog({database}: TrackedSource): boolean {
  return !!database.openChangeLog;
}

/** Refuses a name in the list of tables that no database has. */
export function checkTableNames(
  sources: TrackedSource[],
  {tables, followsModels}: ExternalSettings,
): void {
  // A collection may not exist yet. Beside '*', a misspelt one does no harm: the right one is then not cached.
  if (
    followsModels &&
    sources.some(source => hasChangeLog(source) && source.database.isSchemaless)
  )
    return;
  for (const name of tables) {
    if (sources.some(source => mayHaveTable(source, name))) continue;
    throw invalidOption(
      'track.external',
      `names the table ${show(name)}, which no tracked database has`,
    );
  }
}

/** Throws if the log or a trigger is missing. A database that cannot tell is left to its follower. */
export async function checkSchema(
  source: TrackedSource,
  settings: ExternalSettings,
): Promise<void> {
  const {tables} = new FollowedTables(source, settings);
  if (tables.length === 0) return;
  const findProblem = async (log: ChangeLog): Promise<string | undefined> => {
    const lack = await log.serverProblem?.();
    if (lack)
      return `The datasource ${source.label} cannot serve "track.external", because ${lack}`;
    // MySQL denies an account a table that does not exist. The triggers then tell.
    if (!(await log.exists().catch(() => true))) {
      return `The datasource ${source.label} has no change log, which "track.external" needs: ${ADVICE}`;
    }
    const states = await log.inspect(tables);
    const missing = tables.filter(
      (table, at) => needsTriggers(table) && !states[at].isLogged,
    );
    if (missing.length > 0)
      return missingTriggersMessage(
        source,
        missing.map(table => table.qualifiedName),
      );
  };
  const problem = await LogSession.with(source.database, log =>
    withTimeout(findProblem(log), CHECK_TIMEOUT_MS, 'The check'),
  ).catch(() => undefined);
  if (problem)
    throw new LoopwireError(CacheErrorCodes.CHANGE_LOG_MISSING, problem);
}

/** Gives `work` a datasource's log and its followed tables, by a catalog that has just been read. */
export async function withChangeLog<T>(
  source: TrackedSource,
  settings: ExternalSettings | undefined,
  work: (log: ChangeLog, tables: Table[]) => Promise<T>,
): Promise<T> {
  const {database, catalogs} = source;
  try {
    await catalogs.refresh();
    if (catalogs.error) throw catalogs.error;
    if (catalogs.latest.isBlind)
      throw new Error(catalogs.latest.description.limitation);
    const tables = settings ? new FollowedTables(source, settings).tables : [];
    return await LogSession.with(database, log => work(log, tables));
  } catch (error) {
    const message = `The change log of the datasource ${source.label} cannot be set up or removed`;
    throw driverError(CacheErrorCodes.CHANGE_LOG_FAILED, message, error);
  }
}
