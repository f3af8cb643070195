import {toAscii, unquote} from '../setting-text';
import {invalidOption, Rule} from './options';

const URL_PARTS = /^([a-z+]+):\/\/(?:([^/?#]*)@)?([^/?#]*)(.*)$/is;
const HOST_AND_PORT = /^(?:[\w.~%-]*|\[[\da-f:.]+\])(?::\d*)?$/i;
const ENCODE =
  'in a user name or password, write "#" as %23, "/" as %2F, "?" as %3F, "\\" as %5C and "%" as %25';

/**
 * Each client library parses URLs in its own way, so this gives only URLs that
 * they all read alike. The value is never shown: in a broken URL a password can
 * be anywhere.
 */
export function url(...schemes: string[]): Rule<string | undefined> {
  const expected = schemes.map(scheme => `${scheme}://`).join(', ');
  return (value, name) => {
    const given = value instanceof URL ? value.href : value;
    const text = typeof given === 'string' ? unquote(given) : undefined;
    if (text === '') return undefined;
    const [, typed = '', user, host, rest] = URL_PARTS.exec(text ?? '') ?? [];
    const scheme = typed.toLowerCase();
    if (!schemes.includes(scheme)) {
      throw invalidOption(name, `must be a URL that opens with ${expected}`);
    }
    if (/\p{Cc}/u.test(text!) || /\s#/.test(host + rest)) {
      throw invalidOption(name, 'must be one line, with no comment after it');
    }
    if (mayEndPassword(scheme, `${user ?? ''}${host}`, rest)) {
      throw invalidOption(
        name,
        `is ambiguous, as an "@" follows a "#", "/" or "?": ${ENCODE}; after the host, write "@" as %40`,
      );
    }
    if (/\?.*#/.test(rest)) {
      throw invalidOption(name, `has a "#" in its query: ${ENCODE}`);
    }
    const account = user === undefined ? '' : `${readAccount(user, name)}@`;
    const address = readAddress(host);
    const tail = scheme.startsWith('redis') ? readDatabase(rest, name) : rest;
    const result = `${scheme}://${account}${address}${tail}`;
    if (HOST_AND_PORT.test(address) && URL.canParse(result)) return result;
    throw invalidOption(
      name,
      `is not a valid URL of one server: check the host and port; ${ENCODE}`,
    );
  };
}

/** Whether an "@" in `rest` may be where the host really begins. */
function mayEndPassword(
  scheme: string,
  authority: string,
  rest: string,
): boolean {
  if (!rest.includes('@')) return false;
  if (!authority || authority.endsWith(':')) return !/^\/[^?#@]*\?/.test(rest);
  const [path, query = ''] = rest.split(/(?=[?#])(.*)/s);
  // A path such as /@scope, and a parameter such as ?user=me@corp, are common.
  const inPath = scheme.startsWith('http') ? /[^/]@/ : /@/;
  return (
    (authority.includes(':') && inPath.test(path)) ||
    /(?:[?&][^=&]*|#.*)@/.test(query)
  );
}

function readAccount(account: string, name: string): string {
  if (account.includes('\\')) {
    throw invalidOption(name, `has a "\\" before the host: ${ENCODE}`);
  }
  try {
    return account
      .split(/:(.*)/, 2)
      .map(part => encodeURIComponent(decodeURIComponent(part)))
      .join(':');
  } catch {
    throw invalidOption(name, `has a "%" that encodes nothing: ${ENCODE}`);
  }
}

// `URL` turns a host name into Punycode only under a scheme such as http.
function readAddress(typed: string): string {
  if (/^[ -~]*$/.test(typed)) return typed;
  const [host, port = ''] = typed.split(/(:\p{Nd}*)$/u);
  const web = `http://${host}`;
  return URL.canParse(web) ? new URL(web).host + toAscii(port) : typed;
}

// ioredis would silently use database 0 for anything that is not a number.
function readDatabase(rest: string, name: string): string {
  const [typed, query = ''] = rest.split(/(?=[?#])(.*)/s);
  const path = toAscii(typed).replace(/\/+$/, '');
  const parameters = new URLSearchParams(query.split('#')[0]);
  const given = [path.slice(1), ...parameters.getAll('db')].filter(Boolean);
  if (!given.every(database => /^\d+$/.test(database))) {
    throw invalidOption(name, 'must name its database by a number, such as /1');
  }
  if (new Set(given.map(Number)).size > 1) {
    throw invalidOption(name, 'is ambiguous, as it names two databases');
  }
  return path + query;
}

/** A server that is given as several settings. */
export interface ServerParts {
  scheme: string;
  host: string;
  port?: number;
  username?: string;
  password?: string;
}

/** Builds a server's URL. `host` may itself have a scheme, a port and a path. */
export function joinUrl(parts: ServerParts): string {
  const {scheme, host, port, username = '', password = ''} = parts;
  const isIPv6 = /^[\da-f]*:[\da-f]*:[\da-f:.]*$/i.test(host);
  const text = host.includes('://')
    ? host
    : `${scheme}://${isIPv6 ? `[${host}]` : host}`;
  const own = text.split(':', 1)[0].toLowerCase();
  const joined = new URL(url(own)(text, 'host')!);
  if (port) joined.port = String(port);
  // The setters leave a "%" as it is, which the client would then decode.
  if (username) joined.username = encodeURIComponent(username);
  if (password) joined.password = encodeURIComponent(password);
  return joined.href;
}
