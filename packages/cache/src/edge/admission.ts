import {OutgoingHttpHeaders} from 'node:http';
import {HeaderChange, listOf} from '../http/header-changes';
import {CachedCall, inputRulesOf} from '../http/route-call';
import {ALL_HEADERS, headerOf, quotedKeyOf, USER} from '../inputs/names';
import {InputRules} from '../inputs/rules';
import {valueOf} from '../inputs/values';
import {ChainWatch, isProperty} from './chain-watch';

/** These request headers say what form of a response is wanted, and not by whom. */
const IMPERSONAL =
  /^(?:host|origin|accept(?:-.+)?|content-.+|transfer-encoding|connection|upgrade|cache-control|pragma|range|if-.+|sec-fetch-.+|x-requested-with|x-http-method(?:-override)?)$/;

/** These properties of a request say what is asked for, and not by whom. */
const URL_INPUT =
  /^request:(?:\*|method|url|originalUrl|baseUrl|query|params)$/;

// Middleware's headers that are safe to repeat. Any other may be one client's own,
// such as a cookie, a token, a request id or a rate limit.
const SHAREABLE = new RegExp(
  `^(?:${[
    'access-control-.+',
    'cross-origin-.+',
    'timing-allow-origin',
    'content-security-policy(?:-report-only)?',
    'strict-transport-security',
    '(?:referrer|permissions|feature|document)-policy',
    'origin-agent-cluster',
    'expect-ct',
    'x-(?:content-type|frame|download)-options',
    'x-(?:xss-protection|dns-prefetch-control|robots-tag|powered-by)',
    'x-permitted-cross-domain-policies',
    'content-(?:type|language|disposition)',
    '(?:cache|surrogate)-control',
    'pragma',
    'last-modified',
    'etag',
    'vary',
  ].join('|')})$`,
);

// These describe one message, or one connection.
const PER_MESSAGE =
  /^(?:content-length|transfer-encoding|connection|keep-alive|date|age|cache-status)$/;

/** Decides whether the edge may repeat a response, to whom, and with which headers. */
export class Admission {
  private readonly rules: InputRules;
  /** The inputs that the chain read, but for those that are ignored. */
  private readonly inputs: string[];
  private readonly vary: string[];

  constructor(
    private readonly call: CachedCall,
    private readonly chain: ChainWatch,
    private readonly sent: OutgoingHttpHeaders,
  ) {
    const rules = (this.rules = inputRulesOf(call));
    // `ignore` cannot hide a credential that a guard has read.
    this.inputs = [...chain.inputs].filter(
      name =>
        rules.isCredential(name) ||
        (!rules.isIgnored(name) && !rules.isUndeclared(name)),
    );
    this.vary = listOf(sent.vary);
  }

  /** Says why the edge may not repeat the response, if it may not. */
  refusal(): string | undefined {
    const {call, chain, inputs} = this;
    const directives = listOf(this.sent['cache-control']);
    if (directives.includes('no-store')) return 'its response is no-store';
    if (this.vary.includes('*')) return 'its response varies by anything';
    if (call.route.spec.requestBody) return 'it takes a request body';
    for (const [name, text] of chain.properties) {
      if (text !== undefined || !inputs.includes(name)) continue;
      return `its request's ${name} was read, and cannot be told from another; if no guard depends on it, add ${quotedKeyOf(name)} to "ignore"`;
    }
    const {unstorable} = chain.dependencies;
    if (unstorable !== undefined) return unstorable;
    if (call.method.cache.edge?.reauthorizeAfter) return undefined;
    // Reading a token from the URL is not seen, but the user that it gives is.
    const hasValue = (name: string): boolean =>
      !this.rules.isIgnored(name) && valueOf(name, call.http) !== undefined;
    const personal =
      inputs.find(name => this.isPersonal(name)) ??
      [USER, 'request:user'].find(hasValue);
    if (personal) {
      const header = personal !== ALL_HEADERS && headerOf(personal);
      const vary = header ? `"${header}" to "vary", or ` : '';
      return `its request's ${personal} was read, which may say who is calling; on a signed-in route give edge: {reauthorizeAfter}, and otherwise add ${vary}${quotedKeyOf(personal)} to "ignore"`;
    }
    const isPrivate = directives.some(each => each.startsWith('private'));
    return isPrivate ? 'its response is private' : undefined;
  }

  /** Gives the inputs on which a request must agree with this one, to get its response. */
  selectingInputs(): string[] {
    // The edge compresses for each client itself, unless the body is encoded already.
    const isEncoded = !!this.sent['content-encoding'];
    return [
      ...['host', 'origin', ...this.vary].map(name => `header:${name}`),
      ...this.rules.always.filter(name => headerOf(name)),
      ...this.inputs,
    ].filter(name => isEncoded || name !== 'header:accept-encoding');
  }

  /** Picks, from the headers that were sent, those that any caller may be given. */
  sharedHeaders(byMethod: HeaderChange[]): OutgoingHttpHeaders {
    const {sent} = this;
    const headers: OutgoingHttpHeaders = {};
    for (const [action, name, value] of byMethod) {
      if (action === 'remove' || PER_MESSAGE.test(name)) continue;
      if (sent[name] === undefined) continue;
      headers[name] = action === 'set' ? sent[name] : value;
    }
    for (const [name, value] of Object.entries(sent)) {
      if (SHAREABLE.test(name)) headers[name] = value;
    }
    return headers;
  }

  /** Whether an input that the chain has read may say who is calling. */
  private isPersonal(name: string): boolean {
    const {chain, rules} = this;
    if (URL_INPUT.test(name)) return false;
    if (isProperty(name)) return !!chain.properties.get(name);
    const header = headerOf(name);
    if (header === undefined || name === ALL_HEADERS) return true;
    if (chain.headers[header] === undefined) return false;
    if (rules.isCredential(name)) return true;
    // A header that only the method reads is no access check, because an ordinary
    // hit skips the method too.
    return (
      chain.guardInputs.has(name) &&
      !IMPERSONAL.test(header) &&
      ![...rules.options.declared, ...this.vary].includes(header)
    );
  }
}
