import {Duration} from '@loopwire/core';
import {
  invalidOption,
  is,
  joinUrl,
  OptionsOf,
  readOptions,
  within,
} from '@loopwire/core/internal';
import type {PubSubService, PubSubServiceOptions} from '@loopwire/pubsub';
import {DEFAULT_PREFIX, prefixRule} from '../wire';

/** A token, or a function that is asked for one at each call. */
export type TokenSource =
  string | (() => string | undefined | Promise<string | undefined>);

/** A datasource's settings. With none of them it is RabbitMQ on this host. */
export interface ModelsConnectorSettings {
  /** Any pubsub URL. It takes the place of `host`, `port`, `login` and `password`. */
  url?: string;
  /** A service to use in place of a connection. Borrowed, and never closed. */
  pubsub?: PubSubService;
  /** The RabbitMQ server. Default `127.0.0.1`. */
  host?: string;
  /** That server's port. Default 5672. */
  port?: number | string;
  /** The RabbitMQ user. Default `guest`. */
  login?: string;
  /** That user's password. */
  password?: string;
  /** The RabbitMQ virtual host. Default `/`. */
  vhost?: string;
  /** The RabbitMQ exchange. Default `loopback`. */
  exchange?: string;
  /** The backend's `prefix`. Default `loopback`. */
  prefix?: string;
  /** The prefix as a routing key, with "." between levels. */
  binding?: string;
  /** The backend's pubsub `namespace`, on Redis. */
  namespace?: string;
  /** Sent with each call that has no `token` in its options. */
  token?: TokenSource;
  /** The limit for one call. Default 10 s. */
  timeout?: Duration;
  /** Bytes in one request. Default 1 MiB. */
  maxPayloadBytes?: number;
  /** Passed to the client library, for settings such as TLS certificates. */
  connectOptions?: object;
}

const OWNER = 'ModelsConnector';

const RULES = {
  url: (value: unknown) => value as string,
  pubsub: is.object<PubSubService>('request', 'asyncIterator'),
  host: is.name,
  port: is.integer(1, 65_535),
  login: is.name,
  password: is.password,
  vhost: is.name,
  exchange: is.name,
  prefix: prefixRule,
  binding: (value: unknown, name: string) =>
    prefixRule(is.text(value, name).replaceAll('.', '/'), name),
  namespace: is.namespace,
  token: (value: unknown, name: string) =>
    typeof value === 'function'
      ? (value as TokenSource)
      : is.password(value, name),
  timeout: is.timeout,
  maxPayloadBytes: is.integer(),
  connectOptions: is.object<object>(),
};

export interface ConnectorSettings {
  prefix: string;
  token?: TokenSource;
  borrowed?: PubSubService;
  /** The options of the connector's own service, if it borrows none. */
  pubsub: PubSubServiceOptions;
}

function amqpUrl(settings: OptionsOf<typeof RULES>): string {
  const {host = '127.0.0.1', port = 5672, login, password, vhost} = settings;
  if (/[/@?#]|^[^:]*:\d*$|\]:/.test(host)) {
    throw invalidOption(
      'host',
      'must be a name or an address; or give a "url"',
    );
  }
  const username = login ?? (password && 'guest');
  const url = joinUrl({scheme: 'amqp', host, port, username, password});
  return vhost ? `${url}/${encodeURIComponent(vhost)}` : url;
}

/** Ignores unknown settings, since the juggler keeps its own in the same object. */
export function readConnectorSettings(input: object): ConnectorSettings {
  // `lb4 datasource` writes blanks for what was not answered.
  const own = Object.entries(input).filter(
    ([name, value]) =>
      name in RULES && value != null && value !== '' && value !== 0,
  );
  const read = readOptions(OWNER, Object.fromEntries(own), RULES);
  const {exchange, namespace, maxPayloadBytes, connectOptions} = read;
  const timeout = read.timeout && read.timeout / 1000;
  const url = read.url ?? within(OWNER, () => amqpUrl(read));
  return {
    prefix: read.prefix ?? read.binding ?? DEFAULT_PREFIX,
    token: read.token,
    borrowed: read.pubsub,
    pubsub: {
      url,
      exchange,
      namespace,
      maxPayloadBytes,
      connectOptions,
      timeout,
    },
  };
}
