import {
  Application,
  BindingKey,
  Context,
  Interceptor,
  NonVoid,
} from '@loopback/core';
import {RequestContext, RestServer} from '@loopback/rest';
import {is, messageOf, readOptions} from '@loopwire/core/internal';
import {
  bindingOf,
  checkPrivateMembers,
  findServers,
  isInstanceOf,
  listenToResolutions,
  memoize,
  ResolutionObserver,
} from '@loopwire/core/loopback';
import {orUncached} from './fallback';
import {requestContextOf} from './inputs/contexts';
import {Tenants, TENANTS} from './inputs/tenant';
import {TENANT_INTERCEPTOR} from './metadata/guards';
import {CacheBindings} from './keys';
import {WrongArguments} from './metadata/argument-check';
import {getCacheMetadata, ignoreRule, verifyRule} from './metadata/options';
import {MethodCache} from './method-cache';
import {ParsedBodies} from './results/parsed-bodies';
import {Classes} from './results/result-types';
import {ServerInfo} from './server-info';
import {CacheService, internalsOf} from './service/cache.service';
import {CacheInternals} from './service/cache-internals';
import {SERVICE_RULES} from './service/options';
import {trackRule} from './tracking/external/options';
import {Tracker} from './tracking/tracker';
import {CacheComponentOptions} from './types';
import {Verifier} from './verify/verifier';

export const APP_CACHE = BindingKey.create<AppCache>('loopwire.cache.app');

/** The bound strategy has this tag unless the user has replaced it. */
export const DEFAULT_STRATEGY_TAG = 'loopwire.cache.defaultStrategy';

const OWN_RULES = {
  ignore: ignoreRule,
  track: trackRule,
  verify: verifyRule,
  tenant: is.func<(context: Context) => unknown>(),
};

export function createService(options?: CacheComponentOptions): CacheService {
  readOptions('CacheComponent', options, {...SERVICE_RULES, ...OWN_RULES});
  const rest = Object.entries(options ?? {}).filter(
    ([name]) => !(name in OWN_RULES),
  );
  return new CacheService(Object.fromEntries(rest));
}

/** Gives `undefined` without the component, and then the decorators do nothing. */
export function appCacheOf(context: Context): AppCache | undefined {
  // Read on every cached call, so it skips the cost of resolving a binding.
  const binding = bindingOf(context, APP_CACHE.key);
  return binding?.source?.value as AppCache | undefined;
}

/** Whether the user has bound a strategy in place of the default one. */
export function hasCustomStrategy(context: Context): boolean {
  const binding = bindingOf(context, CacheBindings.CACHE_STRATEGY.key)!;
  return !(DEFAULT_STRATEGY_TAG in binding.tagMap);
}

/** What the decorators of one application share. */
export class AppCache {
  /** The REST servers that `findServers()` last found. */
  servers: RestServer[] = [];
  /** Present under `track`. */
  tracker?: Tracker;
  /** Present once a method has `verify`. */
  verifier?: Verifier;
  /** Present if the component has the `tenant` option. */
  tenants?: Tenants;
  private current?: CacheService;
  /** The component's `ignore` option. */
  private ignore: (string | object)[] = [];
  /** The component's `verify` option. */
  private verify = 0;
  private parsedBodies?: ParsedBodies;
  /** With these, a process can restore entities that another process stored. */
  private readonly models = new Classes();
  private readonly methodsOf = memoize(() => new Map<string, MethodCache>());

  /** Gives what the cache knows about a server. */
  readonly infoOf = memoize((server: RestServer) => {
    const findName = async (): Promise<string> => {
      const all = [...(await this.findServers())];
      return all.find(([, each]) => each === server)?.[0] ?? '';
    };
    return new ServerInfo(server, findName);
  });

  constructor(readonly app: Application) {}

  /** The service. It is made at first use, which may come before the start. */
  get service(): CacheService {
    return this.current ?? this.useBoundService();
  }

  get internals(): CacheInternals {
    return internalsOf(this.service);
  }

  get bodies(): ParsedBodies {
    return (this.parsedBodies ??= new ParsedBodies(
      this.internals.settings.memory.maxBytes / 2,
      this.models,
    ));
  }

  /** Starts to use a service, which may be one that the application bound itself. */
  use(service: CacheService, options?: CacheComponentOptions): void {
    checkPrivateMembers(this.app);
    const {ignore, track, verify, tenant} = options ?? {};
    const own = readOptions(
      'CacheComponent',
      {ignore, track, verify, tenant},
      OWN_RULES,
    );
    const internals = internalsOf(service);
    this.ignore = own.ignore ?? [];
    this.verify = own.verify ?? 0;
    this.current = service;
    if (own.tenant) this.useTenants((this.tenants ??= new Tenants(own.tenant)));
    if (own.track && this.tracker?.internals !== internals) {
      this.tracker = new Tracker(this.app, internals, own.track);
    }
    this.tracker?.trackBound();
  }

  /** Gives the tracker, even in a script that has not started the application. */
  async loadTracker(): Promise<Tracker | undefined> {
    const {app} = this;
    const options = await app.getConfig<CacheComponentOptions>(
      CacheBindings.COMPONENT,
    );
    if (options?.track) this.use(await app.get(CacheBindings.SERVICE), options);
    return this.tracker;
  }

  /** Gives a method's decorators, checked and parsed once. */
  methodOf(prototype: object, name: string, context: Context): MethodCache {
    const all = this.methodsOf(prototype);
    let method = all.get(name);
    if (!method) {
      method = new MethodCache(prototype, name, {
        internals: this.internals,
        ignore: this.ignore,
        track: this.tracker !== undefined,
        verify: this.verify,
        hasTenants: this.tenants !== undefined,
        allowsCustomOptions: hasCustomStrategy(context),
      });
      all.set(name, method);
      if (method.cache?.verify) this.verifier ??= new Verifier(this.app, this);
    }
    return method;
  }

  /** What the cache knows about the server that took a request. */
  serverOf(http: RequestContext): ServerInfo {
    let context = http.parent;
    while (context && !isInstanceOf(context, RestServer)) {
      context = context.parent;
    }
    if (!context) throw new Error('The request belongs to no REST server');
    return this.infoOf(context);
  }

  async findServers(): Promise<Map<string, RestServer>> {
    const servers = await findServers(this.app, RestServer);
    this.servers = [...servers.values()];
    return servers;
  }

  /** Emits the service's `failure` event for a fault that fails no call. */
  report(error: unknown, method?: string): void {
    if (method && error instanceof WrongArguments) {
      return this.internals.monitor.skip(method, error.message);
    }
    const failure =
      error instanceof Error ? error : new Error(messageOf(error));
    this.internals.monitor.failure(failure, {method});
  }

  /** Learns the models of each repository that is resolved, and tracks its datasource. */
  watchRepositories(): void {
    const observer: ResolutionObserver = {
      resolved: (value, {key}, context) => {
        if (appCacheOf(context) === this)
          this.addRepositoryOrDataSource(value, key);
      },
    };
    listenToResolutions(this.app, ({key}) =>
      key.startsWith('datasources.') || key.startsWith('repositories.')
        ? observer
        : undefined,
    );
  }

  private addRepositoryOrDataSource(value: unknown, key: string): void {
    if (Object(value) !== value) return;
    // A script may write without ever starting the application.
    if (!this.current) {
      const configKey = `${CacheBindings.COMPONENT}:$config`;
      const config = this.app.getBinding(configKey, {optional: true});
      if (Object(config?.source?.value).track) this.useBoundService();
    }
    try {
      this.tracker?.track(value, key);
      this.models.addModel((value as {entityClass?: Function}).entityClass);
    } catch (error) {
      this.report(error);
    }
  }

  private useTenants(tenants: Tenants): void {
    this.internals.settings.defaults.callerTags = tenants.currentTags;
    if (this.app.isBound(TENANTS)) return;
    this.app.bind(TENANTS).to(tenants);
    // Any route may make entries, through a singleton or the cache service. A cached
    // one asks for its tenant only on a miss.
    const intercept: Interceptor = (call, next) => {
      const isGet = requestContextOf(call)?.request.method === 'GET';
      const isCached =
        isGet && getCacheMetadata(call.targetClass, call.methodName);
      if (isCached) return next();
      const within = (run: () => unknown): unknown => tenants.within(call, run);
      return orUncached(within, next, error => this.report(error)) as NonVoid;
    };
    this.app.interceptor(intercept, {
      global: true,
      key: TENANT_INTERCEPTOR,
      source: 'route',
      group: '~loopwire',
    });
  }

  private useBoundService(): CacheService {
    const service = this.app.getSync(CacheBindings.SERVICE);
    this.use(service, this.app.getConfigSync(CacheBindings.COMPONENT));
    return service;
  }
}
