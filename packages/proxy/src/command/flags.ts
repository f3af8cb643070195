import {FileStore} from '@loopwire/cache/service';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {codeOf, is, isBlank, messageOf, unquote} from '@loopwire/core/internal';
import {readFileSync} from 'node:fs';
import {validateHeaderName, validateHeaderValue} from 'node:http';
import {createSecureContext, SecureContextOptions} from 'node:tls';
import {parseArgs} from 'node:util';
import {HeaderFields} from '../policy/fields';
import {withoutBrackets} from '../proxy/origin-pool';
import {CachingProxyOptions, HeadersHook} from '../types';

/** This text also declares the flags: each line that begins with `--` is one. */
export const HELP = `\
Usage: loopwire-proxy --origin URL [options]

A caching reverse proxy. In fallback mode it always asks the origin, records
valid answers, and serves the record when the origin fails.

  --origin URL             where requests go (required)
  --port N                 default 8080; 0 picks a free one
  --host H                 address to listen on; default 127.0.0.1
  --mode MODE              cache (default), or fallback with --cache-dir
  --enabled BOOL           false passes each request through
  --cache-dir DIR          keep entries on disk
  --cache-dir-entries N    entries on disk
  --cache-dir-bytes N      bytes on disk
  --url URL                keep entries in Redis (redis://...)
  --namespace NAME         prefix of Redis keys
  --ttl TIME               lifetime of responses that state none
  --keep-stale TIME        how long expired entries are kept; default 1h
  --timeout TIME           longest silence of the origin; default 30s
  --drain-timeout TIME     longest wait for requests at SIGTERM; default 10s
  --clear-every TIME       purge all entries at this interval
  --ignore-params A,B      query parameters to leave out of keys
  --ignore-headers A,B     request headers to leave out of keys
  --preserve-host          send the client's Host to the origin
  --trust-proxy A,B        addresses or ranges whose X-Forwarded-* count
  --request-header LINE    set a header on each request to the origin
  --response-header LINE   set a header on each response
  --ca FILE                the authority of the origin's certificate
  --cert FILE              a client certificate for the origin
  --key FILE               the key of that certificate
  --max-connections N      connections to the origin; default 1024
  --max-entries N          entries in memory
  --max-bytes N            bytes in memory
  --max-entry-bytes N      largest body to store; default 8388608
  --max-buffer-bytes N     all bodies on their way to the store
  --quiet                  log no line for each request
  --help                   show this text
  --version                show the version

TIME is seconds, or text such as 250ms or 5m.
LINE is "Name: value", or "Name:" to remove it. Repeat the flag for more.

Fallback records are kept for each set of credentials. To keep using them after
a new login, add --ignore-headers authorization,cookie.`;

interface Flag {
  /** The option that it sets. Default: the flag's own name, in camel case. */
  option: string;
  type: 'string' | 'boolean';
  /** Whether it may be given several times. */
  multiple?: boolean;
  short?: string;
  /** Makes the option's value from the flag's. */
  read?(value: never, flag: string): unknown;
}

const HEADER_LINES = {multiple: true, read: headersHook};
const DETAILS: Record<string, Partial<Flag>> = {
  'cache-dir-entries': {option: 'disk.maxEntries', read: is.integer()},
  'cache-dir-bytes': {option: 'disk.maxBytes', read: is.integer()},
  'clear-every': {option: 'every'},
  'ignore-params': {multiple: true, read: String},
  'ignore-headers': {multiple: true, read: String},
  'trust-proxy': {multiple: true, read: String},
  'request-header': {option: 'requestHeaders', ...HEADER_LINES},
  'response-header': {option: 'responseHeaders', ...HEADER_LINES},
  ca: {option: 'tls.ca', read: pemFile},
  cert: {option: 'tls.cert', read: pemFile},
  key: {option: 'tls.key', read: pemFile},
  'max-entries': {option: 'memory.maxEntries'},
  'max-bytes': {option: 'memory.maxBytes'},
  quiet: {short: 'q'},
  help: {short: 'h'},
};

export const FLAGS: Record<string, Flag> = {};
for (const [, name, value] of HELP.matchAll(/^ {2}--(\S+)( [A-Z])?/gm)) {
  const option = name.replace(/-(.)/g, (_, next) => next.toUpperCase());
  FLAGS[name] = {option, type: value ? 'string' : 'boolean', ...DETAILS[name]};
}

const LOCAL = new Set(['localhost', '127.0.0.1', '::1', '0.0.0.0', '::']);

export interface Command {
  options: CachingProxyOptions;
  cacheDir?: string;
  port: number;
  host: string;
  quiet: boolean;
  clearEvery?: string;
}

type Given = CachingProxyOptions &
  Partial<Command> & {every?: string; disk?: object};

export function readFlags(args: string[]): Command | 'help' | 'version' {
  const values = parse(args);
  if (values.help) return 'help';
  if (values.version) return 'version';
  const {port, host, quiet, every, disk, cacheDir, ...options} =
    optionsOf(values);
  if (!options.origin) throw usageError('--origin is required');
  if (cacheDir && options.url) {
    throw usageError('--cache-dir and --url name two stores: give one');
  }
  const isFallback = unquote(options.mode ?? '').toLowerCase() === 'fallback';
  if (isFallback && !cacheDir && !options.url) {
    throw usageError(
      '--mode fallback needs --cache-dir, to keep its records in',
    );
  }
  if (disk && !cacheDir) {
    throw usageError(
      '--cache-dir-entries and --cache-dir-bytes need --cache-dir',
    );
  }
  checkClientCertificate(options.tls);
  // The hook replaces the client's `Host`, which only `preserveHost` sends on.
  const lines = (values['request-header'] ?? []) as string[];
  if (lines.some(line => /^host\s*:\s*\S/i.test(unquote(line)))) {
    options.preserveHost = true;
  }
  const directory =
    cacheDir === undefined ? undefined : is.name(cacheDir, 'cacheDir');
  const store = directory ? new FileStore({...disk, directory}) : undefined;
  return {
    options: {...options, store},
    cacheDir: directory,
    port: is.integer(0, 65535)(port ?? 8080, '--port'),
    host: withoutBrackets(is.name(host ?? '127.0.0.1', '--host')),
    quiet: quiet === true,
    clearEvery: every,
  };
}

function optionsOf(values: Record<string, unknown>): Given {
  const given: Record<string, unknown> = {};
  for (const [name, {option, read}] of Object.entries(FLAGS)) {
    const text = values[name];
    if (text === undefined) continue;
    const value = read ? read(text as never, `--${name}`) : text;
    const [outer, inner] = option.split('.');
    given[outer] = inner
      ? {...(given[outer] as object), [inner]: value}
      : value;
  }
  return given as unknown as Given;
}

/** Refuses a proxy that is its own origin, as each request would loop for ever. */
export function refuseLoop({options, host, port}: Command): void {
  const origin = new URL(is.url('http', 'https')(options.origin, 'origin')!);
  const names = [withoutBrackets(origin.hostname), host.toLowerCase()];
  const isSameHost =
    names[0] === names[1] || names.every(name => LOCAL.has(name));
  const originPort = origin.port || (origin.protocol === 'https:' ? 443 : 80);
  if (isSameHost && Number(originPort) === port) {
    throw usageError(
      "--origin is the proxy's own address: choose another --port",
    );
  }
}

/** Rewrites an error about an option so that it names the flag. */
export function inFlagTerms(message: string): string {
  const subject = /^(?:\w+: )*option "([\w.-]+)(?:\[\d+\])?"/;
  return message.replace(subject, (_, option) => {
    const flag = Object.keys(FLAGS).find(name => FLAGS[name].option === option);
    return flag ? `--${flag}` : option;
  });
}

function parse(args: string[]): Record<string, unknown> {
  try {
    const given = Object.entries(parseArgs({args, options: FLAGS}).values);
    return Object.fromEntries(given.filter(([, value]) => !isBlank(value)));
  } catch (error) {
    throw usageError(withoutValues(error));
  }
}

// Node repeats the argument, which wrong quoting can make a token or a password.
function withoutValues(error: unknown): string {
  switch (codeOf(error)) {
    case 'ERR_PARSE_ARGS_UNEXPECTED_POSITIONAL':
      return 'A value has no flag: name one, and quote a value that has a space';
    case 'ERR_PARSE_ARGS_UNKNOWN_OPTION':
      return messageOf(error).replace(/^([^']*'[\w-]*)(?![\w-]|'$).*/s, "$1…'");
    default:
      return messageOf(error);
  }
}

function usageError(message: string): LoopwireError {
  return new LoopwireError(ErrorCodes.INVALID_OPTION, message);
}

/** Makes a hook that sets each `Name: value`, and removes a name with no value. */
function headersHook(lines: string[], flag: string): HeadersHook {
  const fields: HeaderFields = Object.create(null);
  for (const line of lines.filter(each => !isBlank(each)).map(unquote)) {
    const colon = line.indexOf(':');
    const name = line.slice(0, Math.max(colon, 0)).trim().toLowerCase();
    // Node writes each character of a header as one byte.
    const value = Buffer.from(line.slice(colon + 1).trim()).toString('latin1');
    try {
      validateHeaderName(name);
      validateHeaderValue(name, value);
    } catch {
      // The line is not shown, as it may hold a token.
      throw usageError(`${flag} must be a header, such as "Name: value"`);
    }
    const earlier = fields[name];
    fields[name] =
      earlier && value ? [earlier, value].flat() : value || undefined;
  }
  return headers => ({...headers, ...fields});
}

function pemFile(path: string, flag: string): string {
  let text: string;
  try {
    text = readFileSync(unquote(path), 'utf8');
  } catch (error) {
    // The value is not shown, as it may be the key itself.
    throw usageError(
      `${flag} cannot be read: ${codeOf(error)}. Give the name of a PEM file`,
    );
  }
  if (text.includes('-----BEGIN ')) return text;
  throw usageError(`${flag} must be a file in PEM format`);
}

/** Checks at start what Node would find only at the first request. */
function checkClientCertificate(tls: SecureContextOptions = {}): void {
  if (!tls.cert !== !tls.key) throw usageError('--cert and --key go together');
  try {
    if (tls.cert) createSecureContext(tls);
  } catch (error) {
    throw usageError(`--cert and --key cannot be used: ${messageOf(error)}`);
  }
}
