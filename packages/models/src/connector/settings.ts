import {Duration} from '@loopwire/core';
import {invalidOption, is, readOptions, within} from '@loopwire/core/internal';
import type {PubSubService, PubSubServiceOptions} from '@loopwire/pubsub';
import {DEFAULT_PREFIX, prefixRule} from '../wire';

export type TokenSource =
  string | (() => string | undefined | Promise<string | undefined>);

/** A datasource's settings. With none of them it is RabbitMQ on this host. */
export interface ModelsConnectorSettings {
  /** Any pubsub URL. It takes the place of `host`, `port`, `login` and `password`. */
  url?: string;
  /** A service to use in place of a connection. Borrowed, and never closed. */
  pubsub?: PubSubService;
  /** Default `127.0.0.1`. */
  host?: string;
  /** Default 5672. */
  port?: number | string;
  login?: string;
  password?: string;
  vhost?: string;
  /** Default `loopback`. */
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

// A password may open or end with a space.
const verbatim = (value: unknown, name: string): string => {
  if (typeof value === 'string' || typeof value === 'number') return `${value}`;
  throw invalidOption(name, 'must be text');
};

const RULES = {
  url: (value: unknown) => value as string,
  pubsub: is.object<PubSubService>('request', 'asyncIterator'),
  host: is.text,
  port: is.integer(1, 65_535),
  login: is.text,
  password: verbatim,
  vhost: is.text,
  exchange: is.text,
  prefix: prefixRule,
  binding: (value: unknown, name: string) =>
    prefixRule(is.text(value, name).replaceAll('.', '/'), name),
  namespace: is.namespace,
  token: (value: unknown, name: string) =>
    typeof value === 'function'
      ? (value as TokenSource)
      : verbatim(value, name),
  timeout: is.timeout,
  maxPayloadBytes: is.integer(),
  connectOptions: is.object<object>(),
};

export interface ConnectorSettings {
  prefix: string;
  token?: TokenSource;
  /** Seconds. Without it, the service's own limit holds. */
  timeout?: number;
  borrowed?: PubSubService;
  pubsub: PubSubServiceOptions;
}

function amqpUrl(settings: ModelsConnectorSettings): string {
  const {host = '127.0.0.1', port = 5672, login, password, vhost} = settings;
  const address = host.includes(':') && host[0] !== '[' ? `[${host}]` : host;
  const user =
    (login ?? password)
      ? `${encodeURIComponent(login ?? 'guest')}:${encodeURIComponent(password ?? '')}@`
      : '';
  const url = `amqp://${user}${address}:${port}`;
  if (/[/@?#]/.test(host) || !URL.canParse(url)) {
    throw invalidOption(
      'host',
      'must be a name or an address; or give a "url"',
    );
  }
  return vhost ? `${url}/${encodeURIComponent(vhost)}` : url;
}

/** The juggler keeps settings of its own in the same object, so others pass. */
export function readConnectorSettings(input: object): ConnectorSettings {
  // `lb4 datasource` writes blanks for what was not answered.
  const own = Object.entries(input).filter(
    ([name, value]) =>
      name in RULES && value != null && value !== '' && value !== 0,
  );
  const read = readOptions(OWNER, Object.fromEntries(own), RULES);
  const {exchange, namespace, maxPayloadBytes, connectOptions, token} = read;
  const timeout = read.timeout && read.timeout / 1000;
  const blank = !`${read.url ?? ''}`.trim();
  const url = blank
    ? within(OWNER, () => amqpUrl(read as ModelsConnectorSettings))
    : read.url;
  return {
    prefix: read.prefix ?? read.binding ?? DEFAULT_PREFIX,
    token,
    timeout,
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
