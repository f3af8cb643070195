import {kindOfClient} from '../engines/registry';
import {RouteTarget} from '../service/router';

interface Server {
  host: string;
  protocol: string;
  protocolVersion?: string;
  pathname?: string;
  description?: string;
}

interface Location {
  scheme: string;
  host: string;
  path?: string;
}

/** Describes a broker, from the parts of its URL that cannot be a credential. */
export function serverOf({engine, namespace, settings}: RouteTarget): Server {
  const location = settings.url
    ? locationOfUrl(settings.url)
    : locationOfClient(settings.client);
  if (!location) {
    const host = settings.engine ? 'unknown' : 'localhost';
    return {host, protocol: engine.name};
  }
  const {scheme: protocol, host, path = ''} = location;
  if (protocol.startsWith('amqp')) {
    const {exchange = 'loopback'} = settings;
    return {
      host,
      protocol,
      protocolVersion: '0.9.1',
      ...(path.length > 1 && {pathname: path}),
      description: `The topic exchange \`${exchange}\`. A routing key has "." where an address has "/".`,
    };
  }
  if (protocol.startsWith('redis')) {
    return {
      host,
      protocol,
      ...(/^\/\d+$/.test(path) && {pathname: path}),
      description: `Redis Streams, in the namespace \`${namespace}\`.`,
    };
  }
  return {
    host,
    protocol,
    ...(/^\/(?:mqtt|ws)$/.test(path) && {pathname: path}),
    ...(protocol.startsWith('ws')
      ? {description: `${engine.name} over WebSocket.`}
      : {protocolVersion: engine.name.includes('3.1.1') ? '3.1.1' : '5'}),
  };
}

function locationOfUrl(text: string): Location {
  const {protocol, host, pathname, search, hash} = new URL(text);
  const scheme = protocol.slice(0, -1);
  // With a "/", "?" or "#" in the password, what was read as the host is its start.
  return (pathname + search + hash).includes('@')
    ? {scheme, host: 'unknown'}
    : {scheme, host, path: pathname};
}

function locationOfClient(client: unknown): Location | undefined {
  const kind = kindOfClient(client);
  if (!kind) return undefined;
  const {protocol, tls, hostname, host, port} = Object(Object(client).options);
  const name = hostname ?? host ?? 'unknown';
  return {
    scheme: kind === 'mqtt' ? (protocol ?? kind) : tls ? 'rediss' : kind,
    host: port ? `${name.includes(':') ? `[${name}]` : name}:${port}` : name,
  };
}
