import {LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {codeOf} from '@loopwire/core/internal';
import dns, {LookupAddress, LookupOptions} from 'node:dns';
import {isIP, LookupFunction} from 'node:net';
import {callbackError, CallbackErrorCodes} from '../errors';
import {AllowList, isPublic, parseAddress} from './allow-list';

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
