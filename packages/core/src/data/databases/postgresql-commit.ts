// Sends a transaction's last statement and its COMMIT in one round trip. The driver
// takes any object with these methods as a query, as it does `pg-cursor`.
import type {Socket} from 'node:net';
import {LastStatement} from './database';

/** The driver's connection, with a method for each message of the extended protocol. */
interface Wire {
  stream: Socket;
  parse(query: {text: string}): void;
  bind(portal: {values: string[]}): void;
  execute(portal: object): void;
  sync(): void;
}

export class CommitQuery {
  /** The driver wraps this under `query_timeout`. */
  callback: (error: unknown) => void;
  /** Tracers name a query by this. */
  readonly text: string;
  private hasStatementRun = false;

  constructor(private readonly last: LastStatement) {
    this.text = `${last.sql}; COMMIT`;
  }

  /** Whether a client of the driver takes such a query. That of `pg-native` does not. */
  static suits(client: object): boolean {
    const {connection, pipeline} = Object(client);
    return typeof connection?.parse === 'function' && !pipeline;
  }

  // After an error the server skips all up to the Sync, and so does not commit.
  submit(wire: Wire): void {
    const send = (text: string, values: string[]): void => {
      wire.parse({text});
      wire.bind({values});
      wire.execute({});
    };
    wire.stream.cork();
    try {
      send(this.last.sql, this.last.params);
      send('COMMIT', []);
      wire.sync();
    } finally {
      wire.stream.uncork();
    }
  }

  handleCommandComplete(): void {
    this.hasStatementRun = true;
  }

  handleReadyForQuery(): void {
    this.callback(null);
  }

  handleError(error: unknown): void {
    this.callback(this.hasStatementRun ? error : this.last.explain(error));
  }
}
