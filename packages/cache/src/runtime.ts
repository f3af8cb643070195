import {
  Application,
  BindingKey,
  Context,
  CoreTags,
  MetadataInspector,
} from '@loopback/core';
import {RestServer} from '@loopback/rest';
import {messageOf} from '@loopwire/core/internal';
import {INVALIDATE_METADATA_KEY} from './decorators/metadata';
import {compilePlan, Plan} from './decorators/plan';
import {Site} from './http/site';
import {CACHE_METADATA_KEY, CacheBindings} from './keys';
import {CacheService} from './service';

export const RUNTIME = BindingKey.create<Runtime>('loopwire.cache.runtime');

/** The bound strategy has this tag unless the user has replaced it. */
export const DEFAULT_STRATEGY_TAG = 'loopwire.cache.defaultStrategy';

/** Undefined in an application without the component: decorators do nothing. */
export function runtimeOf(context: Context): Runtime | undefined {
  // Read on every cached call, so it skips the cost of resolving a binding.
  const binding = context.getBinding(RUNTIME.key, {optional: true});
  return binding?.source?.value as Runtime | undefined;
}

export function hasCustomStrategy(context: Context): boolean {
  const binding = context.getBinding(CacheBindings.CACHE_STRATEGY.key);
  return !(DEFAULT_STRATEGY_TAG in binding.tagMap);
}

/** What the decorators of one application share. */
export class Runtime {
  /** The REST servers that `servers()` last found. */
  knownServers: RestServer[] = [];
  private current?: CacheService;
  private readonly plans = new WeakMap<object, Map<string, Plan>>();
  private readonly sites = new WeakMap<RestServer, Site>();

  constructor(readonly app: Application) {}

  get service(): CacheService {
    return (this.current ??= this.app.getSync(CacheBindings.SERVICE));
  }

  use(service: CacheService): void {
    this.current = service;
  }

  /** Gives a method's decorators, checked and parsed once. */
  planOf(prototype: object, method: string, context: Context): Plan {
    let plans = this.plans.get(prototype);
    if (!plans) this.plans.set(prototype, (plans = new Map()));
    let plan = plans.get(method);
    if (!plan) {
      const read = MetadataInspector.getMethodMetadata;
      plan = compilePlan(this.service, {
        prototype,
        method,
        cache: read(CACHE_METADATA_KEY, prototype, method),
        invalidate: read(INVALIDATE_METADATA_KEY, prototype, method),
        allowsCustomOptions: hasCustomStrategy(context),
      });
      plans.set(method, plan);
    }
    return plan;
  }

  siteOf(server: RestServer): Site {
    let site = this.sites.get(server);
    if (!site) this.sites.set(server, (site = new Site(this, server)));
    return site;
  }

  /** Gives the REST servers by their binding keys. */
  async servers(): Promise<Map<string, RestServer>> {
    const servers = new Map<string, RestServer>();
    for (const {key} of this.app.findByTag(CoreTags.SERVER)) {
      const server = await this.app.get(key);
      if (server instanceof RestServer) servers.set(key, server);
    }
    this.knownServers = [...servers.values()];
    return servers;
  }

  /** Emits the service's `failure` event for a fault that fails no call. */
  report(error: unknown, method?: string): void {
    const failure =
      error instanceof Error ? error : new Error(messageOf(error));
    this.service.reportFailure(failure, {method});
  }
}
