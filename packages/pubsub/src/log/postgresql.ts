import type {Row} from './rows';

/** What is used of a `DefaultCrudRepository` on the PostgreSQL connector. */
export interface PostgresRepository {
  modelClass: {modelName: string};
  dataSource: {
    connector: {
      tableEscaped(model: string): string;
      column(model: string, property: string): string;
      columnEscaped(model: string, property: string): string;
    };
  };
  execute(sql: string, parameters: unknown[]): Promise<unknown[]>;
}

/**
 * Inserts all rows, or none if the first one's id is taken. A plain insert would
 * do the same by failing, but each failure is a line in the server's error log,
 * and makes the connector throw away its connection.
 */
export async function insertUnlessTaken(
  repository: PostgresRepository,
  rows: Row[],
): Promise<boolean> {
  const {connector} = repository.dataSource;
  const model = repository.modelClass.modelName;
  const table = connector.tableEscaped(model);
  const names = Object.keys(rows[0]) as (keyof Row)[];
  const keys = names.map(name => connector.column(model, name));
  const columns = names
    .map(name => connector.columnEscaped(model, name))
    .join();
  const [first, ...others] = rows.map(row =>
    Object.fromEntries(names.map((name, index) => [keys[index], row[name]])),
  );
  const insert = (parameter: string): string =>
    `INSERT INTO ${table} (${columns}) SELECT ${columns} FROM json_populate_recordset(NULL::${table}, ${parameter})`;
  const won = await repository.execute(
    `WITH won AS (${insert('$1')} ON CONFLICT DO NOTHING RETURNING 1),
      others AS (${insert('$2')} WHERE EXISTS (SELECT FROM won))
    SELECT 1 FROM won`,
    [JSON.stringify([first]), JSON.stringify(others)],
  );
  return won.length > 0;
}
