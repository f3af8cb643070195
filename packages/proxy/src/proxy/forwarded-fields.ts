import {is, Rule, unquote} from '@loopwire/core/internal';
import type {IncomingMessage} from 'node:http';
import {BlockList, isIP, Socket} from 'node:net';
import {digest} from '../policy/credentials';
import {
  endToEnd,
  field,
  HeaderFields,
  namesIn,
  without,
} from '../policy/fields';

// Origins build links and routes from these headers. Unless they are part of the
// key, one client's value could poison the entry for all.
const BUILDS_URLS =
  /^(?:forwarded|x-forwarded-(?:host|server|proto|protocol|scheme|ssl|port|prefix|context|uri|path))$/;
// These override the URL, or Node has answered them (`Expect`). A CGI origin reads
// `X_Forwarded_Host` as `X-Forwarded-Host`, but a balancer does not replace it.
const NEVER_SENT =
  /^(?:x[-_](?:original|rewrite)[-_]url|x[-_]host|expect|(?=.*_)x[-_]forwarded[-_].*)$/;
// The addresses in `Forwarded` (RFC 7239 §6). Any other value stays in the key.
const ADDRESS = /(?<=^|[;, ])(for|by)=("?)[\w.:[\]-]*\2(?=[;, ]|$)/gi;

// These are the names that Express's "trust proxy" setting knows.
const NAMED_RANGES = new Map([
  ['loopback', ['127.0.0.0/8', '::1']],
  ['linklocal', ['169.254.0.0/16', 'fe80::/10']],
  [
    'uniquelocal',
    ['10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7'],
  ],
]);

export interface Subnet {
  address: string;
  bits: number;
}

function subnetOf(text: string): Subnet | undefined {
  const [, address = '', bits] =
    /^\[?([^/[\]]+)\]?(?:\/(\d+))?$/.exec(text) ?? [];
  const most = isIP(address) === 4 ? 32 : 128;
  const subnet = {address, bits: Number(bits ?? most)};
  return isIP(address) && subnet.bits <= most ? subnet : undefined;
}

export const subnets: Rule<Subnet[]> = is.rule(
  'an IP address, a range such as 10.0.0.0/8, loopback, linklocal or uniquelocal',
  value => {
    const text = typeof value === 'string' ? unquote(value).toLowerCase() : '';
    const found = (NAMED_RANGES.get(text) ?? [text]).map(subnetOf);
    return found.every(Boolean) ? (found as Subnet[]) : undefined;
  },
);

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return address.includes(':') ? 'ipv6' : 'ipv4';
}

function isForwarding(name: string): boolean {
  return name === 'forwarded' || name.startsWith('x-forwarded-');
}

/** Decides what the origin hears of the proxies that a request came through. */
export class ForwardedFields {
  private readonly trusted?: BlockList;
  private readonly trustedSockets = new WeakMap<Socket, boolean>();
  // A balancer mostly sends the same values, and hashing them would slow a hit.
  private last = {text: '', key: ''};

  constructor(
    trustProxy: Subnet[],
    private readonly ignored: ReadonlySet<string>,
  ) {
    for (const {address, bits} of trustProxy) {
      this.trusted ??= new BlockList();
      this.trusted.addSubnet(address, bits, familyOf(address));
    }
  }

  /** Gives the headers that the origin gets, which the cache also goes by. */
  headersOf(request: IncomingMessage): HeaderFields {
    const isTrusted = this.trusts(request.socket);
    const isSuspect = (name: string): boolean =>
      this.trusted ? isForwarding(name) : BUILDS_URLS.test(name);
    const headers = without(
      endToEnd(request.headers),
      name => NEVER_SENT.test(name) || (!isTrusted && isSuspect(name)),
    );
    const append = (name: string, value?: string): void => {
      const members = [field(headers, name), value].filter(Boolean);
      if (members.length > 0) headers[name] = members.join(', ');
    };
    append('via', `${request.httpVersion} loopwire`);
    append('x-forwarded-for', request.socket.remoteAddress);
    return headers;
  }

  /**
   * Gives what a trusted proxy's headers add to a key. The client's address is
   * left to `Vary`, or no two clients would share an entry.
   */
  keyOf({headers, socket}: IncomingMessage): string {
    if (!this.trusts(socket)) return '';
    const hopByHop = namesIn(headers.connection);
    let text = '';
    for (const name of Object.keys(headers).filter(isForwarding).sort()) {
      if (name === 'x-forwarded-for' || this.ignored.has(name)) continue;
      if (hopByHop.includes(name)) continue;
      const value = field(headers, name)!;
      text += `${name}:${name === 'forwarded' ? value.replace(ADDRESS, '$1') : value}\n`;
    }
    if (text !== this.last.text) {
      this.last = {text, key: text && ` via ${digest(text)}`};
    }
    return this.last.key;
  }

  private trusts(socket: Socket): boolean {
    if (!this.trusted) return false;
    let isTrusted = this.trustedSockets.get(socket);
    if (isTrusted === undefined) {
      const {remoteAddress: address = ''} = socket;
      isTrusted = this.trusted.check(address, familyOf(address));
      this.trustedSockets.set(socket, isTrusted);
    }
    return isTrusted;
  }
}
