// Decides whether the edge may repeat a response, to whom, and with which headers.
import {OutgoingHttpHeaders} from 'node:http';
import {HeaderChange, listOf} from '../http/header-changes';
import {CachedCall, inputRulesOf} from '../http/route-call';
import {ALL_HEADERS, headerOf, quotedKeyOf, USER} from '../inputs/names';
import {InputRules} from '../inputs/rules';
import {valueOf} from '../inputs/values';
import {ChainWatch, isProperty, mayNameCaller} from './chain-watch';

/** These request headers say what form of a response is wanted, and not by whom. */
const IMPERSONAL =
  /^(?:host|origin|accept(?:-.+)?|content-.+|transfer-encoding|connection|upgrade|cache-control|pragma|range|if-.+|sec-fetch-.+|x-requested-with|x-http-method(?:-override)?)$/;

/** Gives the inputs on which a request must agree with this one, to get its response. */
export function selectingInputs(
  call: CachedCall,
  chain: ChainWatch,
  sent: OutgoingHttpHeaders,
): string[] {
  const rules = inputRulesOf(call);
  // The edge compresses for each client itself, unless the body is encoded already.
  const negotiated = sent['content-encoding'] ? '' : 'header:accept-encoding';
  const varied = listOf(sent.vary).map(name => `header:${name}`);
  return [
    ...['header:host', 'header:origin'],
    ...rules.always.filter(name => headerOf(name)),
    ...[...chain.inputs].filter(name => counts(name, rules)),
    ...varied,
  ].filter(name => name !== negotiated);
}

// `ignore` cannot hide a credential that a guard has read.
function counts(name: string, rules: InputRules): boolean {
  if (rules.isCredential(name)) return true;
  return !rules.isIgnored(name) && !rules.isUndeclared(name);
}

/** Says why the edge may not repeat this response, if it may not. */
export function refusalOf(
  call: CachedCall,
  chain: ChainWatch,
  sent: OutgoingHttpHeaders,
): string | undefined {
  const directives = listOf(sent['cache-control']);
  if (directives.includes('no-store')) return 'its response is no-store';
  if (listOf(sent.vary).includes('*')) return 'its response varies by anything';
  if (call.route.spec.requestBody) return 'it takes a request body';
  for (const [name, text] of chain.properties) {
    if (text !== undefined || !counts(name, inputRulesOf(call))) continue;
    const key = quotedKeyOf(name);
    return `its request's ${name} was read, and cannot be told from another; if no guard depends on it, add ${key} to "ignore"`;
  }
  const {unstorable} = chain.dependencies;
  if (unstorable !== undefined) return unstorable;
  if (call.method.cache.edge?.reauthorizeAfter) return undefined;
  const personal = personalInputOf(call, chain, sent);
  if (personal) {
    const key = quotedKeyOf(personal);
    return `its request's ${personal} was read, which may say who is calling; on a signed-in route give edge: {reauthorizeAfter}, and otherwise name ${key} in "vary" or "ignore"`;
  }
  const isPrivate = directives.some(each => each.startsWith('private'));
  return isPrivate ? 'its response is private' : undefined;
}

/** Names something of the caller's own that the chain has read. */
function personalInputOf(
  call: CachedCall,
  {inputs, guardInputs, headers, properties}: ChainWatch,
  sent: OutgoingHttpHeaders,
): string | undefined {
  const rules = inputRulesOf(call);
  const declared = [...rules.options.declared, ...listOf(sent.vary)];
  const read = [...inputs].find(name => {
    if (!counts(name, rules)) return false;
    if (isProperty(name)) return mayNameCaller(name) && !!properties.get(name);
    const header = headerOf(name);
    if (header === undefined || name === ALL_HEADERS) return true;
    if (headers[header] === undefined) return false;
    if (rules.isCredential(name)) return true;
    // A header that only the method reads is no access check, because an ordinary
    // hit skips the method too.
    return (
      guardInputs.has(name) &&
      !IMPERSONAL.test(header) &&
      !declared.includes(header)
    );
  });
  // Reading a token from the URL is not seen, but the user that it gives is.
  const hasValue = (name: string): boolean =>
    !rules.isIgnored(name) && valueOf(name, call.http) !== undefined;
  return read ?? [USER, 'request:user'].find(hasValue);
}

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

/** Picks, from the headers that were sent, those that any caller may be given. */
export function sharedHeaders(
  sent: OutgoingHttpHeaders,
  byMethod: readonly HeaderChange[],
): OutgoingHttpHeaders {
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
