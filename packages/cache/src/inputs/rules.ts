import {ALL_HEADERS, headerOf, RESPONSE_SHAPE, splitName, USER} from './names';
import {Read} from './values';

// These headers differ on each request, or do not affect what it may see.
const INCIDENTAL = new RegExp(
  `^(?:${[
    'user-agent|referr?er',
    'trace(?:parent|state)|baggage|b3|x-b3-.+|uber-trace-id|grpc-trace-bin',
    'sentry-trace|newrelic|x-datadog-.+|x-cloud-trace-context|cf-ray',
    '(?:x-)?(?:amzn?-|ms-|ms-client-)?(?:request|correlation|trace|span)-?id',
    'x-request-start|x-amz-cf-id',
  ].join('|')})$`,
);
// These headers choose between a stored response and 304, not what is stored.
const CONDITIONAL = /^if-(?:none-match|modified-since)$/;
// A route's key has these already.
const OF_ROUTE =
  /^(?:header:host$|binding:(?:controller\.|rest\.operation(?:Spec|\.route)))/;
// The `key` option replaces these.
const OF_URL =
  /^(?:request:(?:url|originalUrl|baseUrl|query|params)|binding:rest\.operation\.params)$/;
const PRINCIPAL = /^binding:security\.(?:user|subject)$/;

/** Whether a header counts only if `vary` or a parameter declares it. */
export function isIncidental(header: string): boolean {
  return CONDITIONAL.test(header) || INCIDENTAL.test(header);
}

export interface RuleOptions {
  /** Without a scope, the caller counts only if the run reads who it is. */
  scope?: 'user' | 'shared';
  ignore: readonly string[];
  /** Headers that count whether or not they are read. */
  declared: readonly string[];
  /** The headers that say who is calling. */
  credentials: readonly string[];
  isRoute: boolean;
  hasKey: boolean;
}

/** Says which of a method's reads tell its entries apart. */
export class InputRules {
  /** The inputs that count whether or not they are read. */
  readonly always: readonly string[];
  /** The same, each with the header that it names, if it names one. */
  readonly alwaysWithHeaders: readonly [name: string, header?: string][];
  private readonly ignored: Set<string>;

  constructor(readonly options: RuleOptions) {
    const {scope, ignore, declared, credentials} = options;
    this.ignored = new Set(
      ignore.flatMap(name => [
        name.replace(/^req(?:uest)?\./, 'request:'),
        name.replace(/^res(?:ponse)?\./, 'responseField:'),
        name,
        `header:${name.toLowerCase()}`,
      ]),
    );
    const header = (name: string): string => `header:${name}`;
    const caller = scope === 'user' ? [USER, ...credentials.map(header)] : [];
    this.always = [
      ...new Set([
        RESPONSE_SHAPE,
        ...declared.map(header),
        ...caller.filter(name => !this.isIgnored(name)),
      ]),
    ];
    this.alwaysWithHeaders = this.always.map(name => [name, headerOf(name)]);
  }

  /** Gives the input that a read counts as, if it counts. */
  inputOf({name, via, provider}: Read): string | undefined {
    if (via?.some(key => this.ignored.has(key))) return undefined;
    if (this.counts(name)) return name;
    // Under `'shared'` the caller does not count, but what a provider derives from
    // the caller does, such as a tenant's datasource.
    const derived = provider && this.isCaller(name) && !this.isIgnored(name);
    return derived ? `resolved:${provider}` : undefined;
  }

  counts(name: string): boolean {
    const {scope, isRoute, hasKey} = this.options;
    if (name === ALL_HEADERS || this.always.includes(name)) return true;
    if (this.isIgnored(name) || this.isUndeclared(name)) return false;
    if (scope === 'shared' && this.isCaller(name)) return false;
    return !isRoute || !(OF_ROUTE.test(name) || (hasKey && OF_URL.test(name)));
  }

  isIgnored(name: string): boolean {
    const {ignored} = this;
    if (ignored.size === 0) return false;
    return ignored.has(name) || ignored.has(splitName(name)[1]);
  }

  isUndeclared(name: string): boolean {
    const [kind, header] = splitName(name);
    if (kind !== 'header' && kind !== 'response') return false;
    return isIncidental(header) && !this.options.declared.includes(header);
  }

  isCredential(name: string): boolean {
    return this.options.credentials.includes(headerOf(name)!);
  }

  /** Whether an input names the caller. `Cookie` does not: it may hold a tenant too. */
  isCaller(name: string): boolean {
    const header = headerOf(name);
    return header === undefined
      ? PRINCIPAL.test(name)
      : header !== 'cookie' && this.options.credentials.includes(header);
  }
}
