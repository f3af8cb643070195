import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import type {IncomingMessage} from 'node:http';
import {keyOf, withoutParams} from '../cache/keys';
import {CacheSettings} from '../cache/options';
import {digest} from '../policy/credentials';
import {field, HeaderFields} from '../policy/fields';
import {ForwardedFields} from './forwarded-fields';
import {applyHeadersHook} from './hooks';
import {ProxyOptions} from './options';

const DOT_SEGMENT = /[/\\](?:\.|%2e){1,2}(?:[/\\?#]|$)/i;

/** Where a request goes, and what it is stored under. */
export interface Route {
  /** The path and query that the origin is asked for. */
  path: string;
  /** The whole URL at the origin, without ignored parameters. */
  url: string;
  /** The part of `key` that `clear` matches. */
  keyPath: string;
  /** The hashes in `key` of all else that tells entries apart. */
  keyHashes: string;
  key: string;
  /** Is set if the user's `key` option made the key. */
  customKey?: string;
  enabled: boolean;
  /** The headers for the origin, if `requestHeaders` has already made them. */
  headers?: HeaderFields;
}

/** Applies the options that choose a request's path at the origin, and its key. */
export class Router {
  readonly forwarded: ForwardedFields;
  private readonly originUrl = this.options.origin.origin;
  private readonly basePath = this.options.origin.pathname.replace(/\/+$/, '');

  constructor(
    private readonly options: ProxyOptions,
    private readonly settings: CacheSettings,
  ) {
    const trusted = options.trustProxy?.flat() ?? [];
    this.forwarded = new ForwardedFields(trusted, settings.ignoreHeaders);
  }

  /** Gives nothing for a request target that is neither a path nor a URL. */
  routeOf(request: IncomingMessage): Route | undefined {
    const {options, settings, forwarded} = this;
    const target = pathOf(request.url ?? '');
    if (target === undefined) return undefined;
    const {requestHeaders, enabled = true} = options;
    const headers =
      requestHeaders &&
      applyHeadersHook(requestHeaders, forwarded.headersOf(request), request);
    const path = this.basePath + this.rewritten(target);
    const keptPath = withoutParams(path, settings.ignoreParams);
    let keyPath = withoutParams(target, settings.ignoreParams);
    let keyHashes = options.rewritePath ? digest(keptPath) : '';
    if (options.key) {
      const key = textFrom('key', options.key(request, keyPath));
      [keyPath, keyHashes] = ['', digest(key)];
    }
    if (options.preserveHost) {
      const sent = headers ?? forwarded.headersOf(request);
      keyHashes += ` ${digest(field(sent, 'host') ?? '')}`;
    }
    const customKey = options.key && keyOf(settings.scope, keyPath, keyHashes);
    keyHashes += forwarded.keyOf(request);
    return {
      path,
      url: this.originUrl + keptPath,
      keyPath,
      keyHashes,
      key: keyOf(settings.scope, keyPath, keyHashes),
      customKey,
      enabled: typeof enabled === 'function' ? enabled(request) : enabled,
      headers,
    };
  }

  private rewritten(target: string): string {
    const {rewritePath} = this.options;
    if (!rewritePath) return target;
    const text = textFrom('rewritePath', rewritePath(target));
    const sent = text.replace(/[^!-~]+/gu, encodeURI);
    return pathOf(sent) ?? pathOf(`/${sent}`)!;
  }
}

/** Gives the path and query of a request target, and ignores any host in it. */
function pathOf(target: string): string | undefined {
  // An origin drops a fragment, so none may reach a key.
  let path = target.includes('#') ? target.split('#', 1)[0] : target;
  if (!path.startsWith('/')) {
    const start = /^https?:\/\/[^/?#]*\/?/i.exec(path)?.[0];
    if (!start) return undefined;
    path = `/${path.slice(start.length)}`;
  }
  if (!DOT_SEGMENT.test(path)) return path;
  // Resolve `..` here, so that it cannot climb out of the origin's base path.
  const {pathname, search} = new URL(`http://host${path}`);
  return pathname + search;
}

function textFrom(option: string, value: unknown): string {
  if (typeof value === 'string') return value;
  const message = `The option "${option}" must return text, not ${show(value)}`;
  throw new LoopwireError(ErrorCodes.INVALID_OPTION, message);
}
