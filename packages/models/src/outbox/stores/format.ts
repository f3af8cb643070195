import {messageOf, OutgoingKind, show} from '@loopwire/core/internal';
import {modelsError} from '../../errors';

/** The version of the tables, and of each row's body. */
export const FORMAT_VERSION = 1;
/** `app.migrateSchema()` would also alter the application's tables, and may drop a column. */
export const MIGRATION_ADVICE =
  'call migrateSchema() on ModelsBindings.SERVICE, which makes only those tables';

export const KINDS: OutgoingKind[] = ['invalidation', 'message', 'callback'];
/** A batch ends with the row that takes it past this size. */
export const BATCH_BYTES = 4 * 2 ** 20;

/** The start cannot check a datasource that each request chooses, so a write explains this. */
export function missingTables(dataSourceName?: string, cause?: unknown): Error {
  const detail = cause ? ` (${messageOf(cause)})` : '';
  const message = `The outbox's tables in the datasource ${show(dataSourceName)} are missing${detail}: name it in the "dataSources" option, and ${MIGRATION_ADVICE}`;
  return modelsError('OUTBOX_TABLES', message, cause);
}
