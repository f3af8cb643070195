import {storageNamed} from '@loopwire/core/async';
import {propertyName} from '@loopwire/core/http';
import {
  ALL_HEADERS,
  headerOf,
  FieldPath,
  splitName,
  TENANT,
  USER,
} from './names';
import {splitStorageInput} from './storages';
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
  scope?: 'user' | 'shared' | 'tenant';
  /** Names, and storages. */
  ignore: readonly (string | object)[];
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
  private readonly ignored: Set<unknown>;

  constructor(readonly options: RuleOptions) {
    const {scope, ignore, declared, credentials} = options;
    this.ignored = new Set(
      ignore.flatMap((name): unknown[] =>
        typeof name !== 'string'
          ? [name]
          : [
              name.replace(/^req(?:uest)?\./, 'request:'),
              name.replace(/^res(?:ponse)?\./, 'responseField:'),
              name,
              `header:${name.toLowerCase()}`,
            ],
      ),
    );
    const header = (name: string): string => `header:${name}`;
    const caller = scope === 'user' ? [USER, ...credentials.map(header)] : [];
    this.always = [
      ...new Set([
        ...(scope === 'tenant' ? [TENANT] : []),
        ...declared.map(header),
        ...caller.filter(name => !this.isIgnored(name)),
      ]),
    ];
    this.alwaysWithHeaders = this.always.map(name => [name, headerOf(name)]);
  }

  get leavesCallerOut(): boolean {
    const {scope} = this.options;
    return scope === 'shared' || scope === 'tenant';
  }

  /** Whether a field is ignored, or a field or a binding that holds it. */
  ignoresField({path, bindings}: FieldPath): boolean {
    if (this.ignored.size === 0) return false;
    const names = path.map(propertyName);
    return (
      this.ignored.has('this') ||
      this.ignoresAny(bindings) ||
      (this.ignored.has('#private') && names.some(name => name[0] === '#')) ||
      names.some((_, at) =>
        this.isIgnored(`field:${names.slice(0, at + 1).join('.')}`),
      )
    );
  }

  /** Gives the input that a read counts as, if it counts. */
  inputOf({name, via, provider}: Read): string | undefined {
    if (this.ignoresAny(via)) return undefined;
    if (this.counts(name)) return name;
    // Under a shared scope the caller does not count, but what a provider derives from
    // the caller does, such as a tenant's datasource.
    const derived = provider && this.isCaller(name) && !this.isIgnored(name);
    return derived ? `resolved:${provider}` : undefined;
  }

  counts(name: string): boolean {
    const {isRoute, hasKey} = this.options;
    if (name === ALL_HEADERS || this.always.includes(name)) return true;
    if (this.isIgnored(name) || this.isUndeclared(name)) return false;
    if (this.leavesCallerOut && this.isCaller(name)) return false;
    return !isRoute || !(OF_ROUTE.test(name) || (hasKey && OF_URL.test(name)));
  }

  isIgnored(name: string): boolean {
    const {ignored} = this;
    if (ignored.size === 0) return false;
    const [kind, key] = splitName(name);
    if (ignored.has(name) || ignored.has(key)) return true;
    if (kind !== 'storage') return false;
    const [field, storage] = splitStorageInput(name);
    const spellings = [
      field,
      `storage:${field}`,
      storage.split('~')[0],
      storageNamed(storage),
    ];
    return spellings.some(each => ignored.has(each));
  }

  isUndeclared(name: string): boolean {
    const [kind, header] = splitName(name);
    if (kind !== 'header' && kind !== 'response') return false;
    return isIncidental(header) && !this.options.declared.includes(header);
  }

  isCredential(name: string): boolean {
    return this.options.credentials.includes(headerOf(name)!);
  }

  /** Whether a run that all callers share is handed the principal. */
  sharesPrincipal({name, value, via, provider}: Read): boolean {
    if (this.options.scope !== 'shared' || value === undefined) return false;
    if (provider !== undefined || this.ignoresAny(via)) return false;
    return PRINCIPAL.test(name) && !this.isIgnored(name);
  }

  /** Whether an input names the caller. `Cookie` does not: it may hold a tenant too. */
  isCaller(name: string): boolean {
    const header = headerOf(name);
    return header === undefined
      ? PRINCIPAL.test(name)
      : header !== 'cookie' && this.options.credentials.includes(header);
  }

  private ignoresAny(bindingKeys: readonly string[] = []): boolean {
    if (this.ignored.size === 0) return false;
    return bindingKeys.some(key => this.isIgnored(`binding:${key}`));
  }
}
