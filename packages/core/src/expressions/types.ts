/** The part of a message in which an expression looks for a name. */
export type Location = 'header' | 'query' | 'path';

/** A parsed OpenAPI runtime expression. `text` is how it was written. */
export type Expression = {readonly text: string} & (
  | {readonly source: 'url' | 'method' | 'statusCode'}
  | {
      readonly source: 'request' | 'response';
      readonly location: Location;
      readonly name: string;
    }
  | {
      readonly source: 'request' | 'response';
      readonly location: 'body';
      readonly pointer: readonly string[];
    }
);

/** The request or the response of an `Exchange`. */
export interface ExchangeMessage {
  /** The headers by name, which matches in any letter case. */
  readonly header?: object;
  /** The query parameters by name. */
  readonly query?: object;
  /** The path parameters by name. */
  readonly path?: object;
  /** The parsed body. */
  readonly body?: unknown;
}

/** The request and response that expressions read. */
export interface Exchange {
  /** The whole URL, for `$url`. */
  readonly url?: string;
  /** The HTTP method, for `$method`. */
  readonly method?: string;
  /** The response's status, for `$statusCode`. */
  readonly statusCode?: number;
  /** What `$request` reads. */
  readonly request?: ExchangeMessage;
  /** What `$response` reads. */
  readonly response?: ExchangeMessage;
}
