import {LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {codeOf, invalidOption, is, show} from '@loopwire/core/internal';
import ipaddr from 'ipaddr.js';
import dns, {LookupAddress, LookupOptions} from 'node:dns';
import {isIP, LookupFunction} from 'node:net';
import {domainToASCII} from 'node:url';
import {callbackError, CallbackErrorCodes} from '../errors';

type Address = ipaddr.IPv4 | ipaddr.IPv6;

// RFC 4291, section 2.4: no public address lies outside this range.
const GLOBAL_UNICAST = ipaddr.IPv6.parseCIDR('2000::/3');
// RFC 6052, section 2.1: on an IPv6-only network, this is how IPv4 is reached.
const NAT64 = ipaddr.IPv6.parseCIDR('64:ff9b::/96');
// This is short because a caller waits for it, and each attempt checks again.
const CHECK_TIMEOUT = 1000;

/** Keeps webhooks from addresses that are neither public nor allowed. */
export class DestinationGuard {
  constructor(
    private readonly allow = new AllowList(),
    private readonly resolver: LookupFunction = dns.lookup,
  ) {}

  permits(text: string): boolean {
    const address = parseAddress(text);
    return !!address && (this.allow.hasAddress(address) || isPublic(address));
  }

  /**
   * Checks a host that is an IP address, for which a socket never calls `lookup`.
   * Returns whether it was one.
   */
  checkLiteral(hostname: string): boolean {
    if (!hostname.startsWith('[') && !isIP(hostname)) return false;
    if (!this.permits(hostname)) throw forbidden(hostname);
    return true;
  }

  async check({hostname}: URL): Promise<void> {
    if (this.checkLiteral(hostname) || this.allow.hasName(hostname)) return;
    try {
      await withTimeout(this.resolve(hostname, {}), CHECK_TIMEOUT, 'Resolving');
    } catch (error) {
      if (codeOf(error) === CallbackErrorCodes.FORBIDDEN_TARGET) throw error;
    }
  }

  /**
   * The sockets' resolver. They get only addresses that passed, so no second
   * answer from DNS can come between the check and the connection.
   */
  readonly lookup: LookupFunction = (hostname, options, callback) => {
    this.resolve(hostname, options).then(
      found =>
        options.all
          ? callback(null, found)
          : callback(null, found[0].address, found[0].family),
      error => callback(error, []),
    );
  };

  private async resolve(
    hostname: string,
    options: LookupOptions,
  ): Promise<LookupAddress[]> {
    const found = await new Promise<LookupAddress[]>((resolve, reject) =>
      this.resolver(hostname, {...options, all: true}, (error, answer) => {
        if (error) reject(error);
        else if (typeof answer !== 'string') resolve(answer);
        else resolve([{address: answer, family: isIP(answer)}]);
      }),
    );
    if (found.length === 0) throw new Error(`${hostname} has no address`);
    if (this.allow.hasName(hostname)) return found;
    const permitted = found.filter(({address}) => this.permits(address));
    if (permitted.length === 0) throw forbidden(hostname);
    return permitted;
  }
}

// Callers see this error, so it does not say what a name resolved to.
function forbidden(hostname: string): LoopwireError {
  return callbackError(
    'FORBIDDEN_TARGET',
    `The host ${hostname} is not public, and the "allow" option does not list it`,
  );
}

/** Parses any spelling of an address. IPv4 inside IPv6 is returned as IPv4. */
function parseAddress(text: string): Address | undefined {
  const bare = text.replace(/^\[(.*)\]$/, '$1');
  if (!ipaddr.isValid(bare)) return undefined;
  const address = ipaddr.process(bare);
  return address instanceof ipaddr.IPv6 && address.match(NAT64)
    ? new ipaddr.IPv4(address.toByteArray().slice(-4))
    : address;
}

function isPublic(address: Address): boolean {
  return (
    address.range() === 'unicast' &&
    (address instanceof ipaddr.IPv4 || address.match(GLOBAL_UNICAST))
  );
}

const HOST_NAME = /^(?:\*\.)?[\w-]+(?:\.[\w-]+)*$/;

/** The `allow` option: hosts and ranges that webhooks may reach though private. */
export class AllowList {
  readonly names: string[] = [];
  readonly ranges: [Address, number][] = [];

  /** Takes a URL's host name. `*.example.com` covers all below that domain. */
  hasName(hostname: string): boolean {
    const name = hostname.replace(/\.$/, '');
    return this.names.some(entry =>
      entry.startsWith('*') ? name.endsWith(entry.slice(1)) : name === entry,
    );
  }

  hasAddress(address: Address): boolean {
    return this.ranges.some(
      ([base, bits]) =>
        base.kind() === address.kind() && address.match(base, bits),
    );
  }
}

export function readAllowList(value: unknown, option: string): AllowList {
  const list = new AllowList();
  for (const entry of is.commaList(is.name)(value, option) ?? []) {
    const allowed = readRange(entry) ?? readName(entry);
    if (!allowed) {
      const problem = `must list host names, addresses or CIDR ranges, with no scheme or port, not ${show(entry)}`;
      throw invalidOption(option, problem);
    }
    if (typeof allowed === 'string') list.names.push(allowed);
    else list.ranges.push(allowed);
  }
  return list;
}

// Accept only a full address, since "10/8" would be read as 0.0.0.10/8.
function readRange(entry: string): [Address, number] | undefined {
  const [host, bits] = entry.replace(/[[\]]/g, '').split(/\/(.*)/);
  if (!isIP(host)) return undefined;
  if (bits !== undefined) {
    const cidr = `${host}/${bits}`;
    return ipaddr.isValidCIDR(cidr) ? ipaddr.parseCIDR(cidr) : undefined;
  }
  const address = parseAddress(host);
  return address && [address, address.kind() === 'ipv4' ? 32 : 128];
}

function readName(entry: string): string | undefined {
  if (/[/:?#\\]/.test(entry)) return undefined;
  const name = domainToASCII(entry).replace(/\.$/, '');
  return HOST_NAME.test(name) && !isIP(name) ? name : undefined;
}
