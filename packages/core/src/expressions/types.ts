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

/** One side of an exchange. Header names match in any letter case. */
export interface ExchangeMessage {
  readonly header?: object;
  readonly query?: object;
  readonly path?: object;
  readonly body?: unknown;
}

/** The request and response that expressions read. */
export interface Exchange {
  readonly url?: string;
  readonly method?: string;
  readonly statusCode?: number;
  readonly request?: ExchangeMessage;
  readonly response?: ExchangeMessage;
}
