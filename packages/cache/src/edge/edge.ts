import {LRUCache} from 'lru-cache';
import {IncomingMessage, ServerResponse} from 'node:http';
import {Source} from '../http/ending';
import {guardOf} from '../http/guards';
import {listOf} from '../http/header-watch';
import {CachedCall} from '../http/route-call';
import {FORWARDING_HEADERS, variedHeaders} from '../http/route-key';
import type {Site} from '../http/site';
import {StoredResponse} from '../http/stored-response';
import {Entry} from '../service';
import {Body} from './compress';
import {sharedHeaders} from './headers';
import {hasHeadRoute, headMeansGet} from './routes';
import {Variant} from './variant';

/** For one URL; the oldest makes way. */
export const MAX_VARIANTS = 32;

type Request = IncomingMessage & {originalUrl?: string};
type Onward = (request: Request, response: ServerResponse) => void;

/**
 * Answers hits ahead of a server. It keeps what the full chain sent for each
 * URL, and serves that for as long as the cache service has the entry behind it.
 */
export class Edge {
  private table?: LRUCache<string, Variant[]>;

  constructor(private readonly site: Site) {}

  /** Answers the request, or else hands it to `onward`. */
  handle(request: Request, response: ServerResponse, onward: Onward): void {
    const {method} = request;
    if (method !== 'GET' && method !== 'HEAD') return onward(request, response);
    const variant = this.find(request);
    if (!variant) return this.pass(request, response, onward);
    const {service, app} = this.site.runtime;
    // A busy connection would otherwise keep the server from closing.
    if (app.state === 'stopping') response.shouldKeepAlive = false;
    const {key} = variant.init.entry;
    const entry = service.peek(key);
    if (entry !== undefined || service.canPeek) {
      return this.answer(variant, entry, request, response, onward);
    }
    service
      .lookup(key)
      .catch(() => undefined)
      .then(found => this.answer(variant, found, request, response, onward))
      .catch(error => response.destroy(error));
  }

  /**
   * Looks at a response that is about to end. The function that it gives is to
   * be called after the end, by when late middleware has set its headers.
   */
  observe(call: CachedCall, source: Source, bytes: Buffer): () => void {
    const {runtime, http, route, target, method, plan} = call;
    const {request, response} = http;
    const {stored, entry} = source;
    const status = response.statusCode;
    const early = response.getHeaders();
    const learn = async (): Promise<void> => {
      if (!entry || request.method !== 'GET') return;
      const sent = {...response.getHeaders(), ...early};
      // What compressing middleware does comes after these bytes.
      sent['content-encoding'] = early['content-encoding'];
      const names = selectors(call, stored, listOf(sent.vary));
      const url = request.originalUrl;
      if (names.includes('*') || route.spec.requestBody) return;
      const transformed = !bytes.equals(stored.body);
      const init = {
        entry,
        transformed,
        names,
        servesHead: !hasHeadRoute(this.site.server, request.path),
        status,
        headers: sharedHeaders(sent, stored.headers),
        body: this.bodyFor(url, transformed ? bytes : stored.body),
      };
      // Start-up refuses a guarded route, but an application may skip start-up.
      if (await guardOf(http, target, method)) return;
      this.add(url, new Variant(init, request), request);
    };
    return () => void learn().catch(error => runtime.report(error, plan.label));
  }

  clear(): void {
    this.table = undefined;
  }

  private find(request: Request): Variant | undefined {
    const variants = this.table?.get(request.originalUrl ?? request.url!);
    if (!variants) return undefined;
    for (const variant of variants) {
      if (!variant.matches(request)) continue;
      const serves = request.method === 'GET' || variant.init.servesHead;
      return serves ? variant : undefined;
    }
    return undefined;
  }

  private answer(
    variant: Variant,
    entry: Entry | undefined,
    request: Request,
    response: ServerResponse,
    onward: Onward,
  ): void {
    if (variant.isFrom(entry)) variant.send(request, response);
    else this.pass(request, response, onward);
  }

  private pass(
    request: Request,
    response: ServerResponse,
    onward: Onward,
  ): void {
    // LoopBack has no HEAD for a GET route. Node still leaves out the body.
    if (request.method === 'HEAD' && headMeansGet(this.site, request.url!)) {
      request.method = 'GET';
    }
    onward(request, response);
  }

  // Variants with the same bytes share their compression.
  private bodyFor(url: string, bytes: Buffer): Body {
    const bodies = this.table?.peek(url)?.map(({init}) => init.body);
    return bodies?.find(body => body.bytes.equals(bytes)) ?? new Body(bytes);
  }

  private add(url: string, variant: Variant, request: Request): void {
    const {maxEntries, maxBytes} = this.site.runtime.service.settings.memory;
    // A least size bounds the count too; `max` would allocate it all at once.
    const least = Math.floor(maxBytes / maxEntries);
    this.table ??= new LRUCache({
      maxSize: maxBytes,
      sizeCalculation: (variants, name) =>
        Math.max(
          least,
          variants.reduce((sum, {size}) => sum + size, name.length),
        ),
    });
    const others = this.table.peek(url)?.filter(old => !old.matches(request));
    this.table.set(url, [variant, ...(others ?? [])].slice(0, MAX_VARIANTS));
  }
}

function selectors(
  call: CachedCall,
  stored: StoredResponse,
  vary: string[],
): string[] {
  return [
    ...new Set([
      'host',
      'origin',
      ...FORWARDING_HEADERS,
      ...variedHeaders(call),
      ...(stored.vary?.[0] ?? []),
      ...vary.filter(name => name !== 'accept-encoding'),
    ]),
  ];
}
