import {
  Application,
  asLifeCycleObserver,
  Binding,
  BindingScope,
  CoreBindings,
  CoreTags,
  LifeCycleObserver,
  transformValueOrPromise,
  ValueOrPromise,
} from '@loopback/core';
import type {Server} from 'node:http';
import {useExpressClasses} from '../http/express';
import {flushFailureLogs} from '../service/failure-log';
import {Service} from '../service/types';
import {ComponentKeys} from './keys';
import {exportMetrics} from './metrics';
import {Installed, RunningRequests} from './running-requests';

const GROUP = CoreTags.LIFE_CYCLE_OBSERVER_GROUP;

// The order of starting: each stage may use those before it. `consumers` are
// the subscribers and workers that take work from a broker. `requests` stops
// first, once the servers have.
const STAGES = [
  'Cache',
  'CachedFetch',
  'PubSub',
  'Callback',
  'Models',
  'consumers',
  'requests',
] as const;

// Spelled as @loopback/health spells them, so that it need not be installed.
const READY_CHECK = 'health.readyCheck';
const HEALTH_CHECKER = 'health.HeathChecker';
const OPTIONAL = {optional: true};

interface HealthChecker {
  registerReadinessCheck(check: object): void;
}

/** Describes a component that has options `O`, a service `S` and metadata `M`. */
export interface ComponentDefinition<O, S extends Service, M> {
  keys: ComponentKeys<S, M>;
  /** Runs once, at the first use or at start. It must open no socket or timer. */
  createService(options: O | undefined, app: Application): ValueOrPromise<S>;
  /** Gives the value of `METADATA` for the route that is being served. */
  metadataOf?(controller: Function, method: string): M | undefined;
  /** The strategy and actions. Each is bound unless the user has bound it. */
  defaults?: Binding[];
  /**
   * Checks the application's decorators. It runs before any component starts,
   * so that an error leaves nothing open, and again at each start.
   */
  validate?(service: S): ValueOrPromise<void>;
  /** Runs at each start before the service's own, and may refuse the start. */
  start?(): Promise<void> | undefined;
  /** Runs at each stop, before the service closes. */
  stop?(): Promise<void> | undefined;
}

/** Binds a component's service, metadata, defaults, life cycle and probes. */
export function installComponent<O, S extends Service, M>(
  app: Application,
  definition: ComponentDefinition<O, S, M>,
): void {
  const {keys, metadataOf, defaults = []} = definition;
  // Options are read late, so `configure` may follow `app.component`.
  const service = Binding.bind<S>(keys.SERVICE)
    .toDynamicValue(() =>
      transformValueOrPromise(
        app.getConfigAsValueOrPromise<O>(keys.COMPONENT),
        options => definition.createService(options, app),
      ),
    )
    .inScope(BindingScope.SINGLETON);
  const readyCheck = Binding.bind(keys.key('ready'))
    .to(async () => {
      const {status, reason} = (await app.get(keys.SERVICE)).health();
      if (status === 'down') throw new Error(reason ?? 'down');
    })
    .tag(READY_CHECK);
  const metadata = Binding.bind(keys.METADATA).toDynamicValue(({context}) => {
    const type = context.getSync(CoreBindings.CONTROLLER_CLASS, OPTIONAL);
    const name = context.getSync(CoreBindings.CONTROLLER_METHOD_NAME, OPTIONAL);
    return type && name ? metadataOf?.(type, name) : undefined;
  });
  const bindings: Binding[] = [service, ...defaults, readyCheck];
  if (metadataOf) bindings.push(metadata);
  for (const binding of bindings) {
    if (!app.isBound(binding.key)) app.add(binding);
  }

  const validated = async (): Promise<S> => {
    const instance = await app.get(keys.SERVICE);
    await definition.validate?.(instance);
    return instance;
  };
  startServersLast(app);
  componentsOf(app).push(keys);
  let removeMetrics: (() => void) | undefined;
  observeLifeCycle(app, keys.name, keys.name, {
    async init() {
      await showDegradation(app, String(keys.key('state')), await validated());
    },
    async start() {
      const instance = await validated();
      await definition.start?.();
      await instance.start();
      removeMetrics = exportMetrics(app, keys.name, instance);
    },
    async stop() {
      removeMetrics?.();
      await definition.stop?.();
      await (await app.get(keys.SERVICE)).close();
    },
  });
}

/**
 * Adds an observer that starts and stops with a stage. LoopBack starts groups in
 * alphabetical order, so these fall between `datasource` and `server`.
 */
export function observeLifeCycle(
  app: Application,
  stage: (typeof STAGES)[number],
  name: string,
  observer: LifeCycleObserver,
): void {
  const group = `loopwire-${STAGES.indexOf(stage)}-${stage.toLowerCase()}`;
  app
    .bind<LifeCycleObserver>(`lifeCycleObservers.loopwire.${name}`)
    .to(observer)
    .apply(asLifeCycleObserver)
    .tag({[GROUP]: group});
}

/**
 * LoopBack means servers to start last, but sorts by a tag that it never gives
 * them. Without the tag, requests would arrive before our services have
 * started, and after they have stopped.
 */
function startServersLast(app: Application): void {
  // Every server is bound by then, and the registry has not yet fixed its order.
  app.once('initializing', () => {
    for (const server of app.findByTag(CoreTags.SERVER)) {
      if (!server.tagMap[GROUP]) server.tag({[GROUP]: CoreTags.SERVER});
    }
  });
}

/**
 * A bound check can only pass or fail. This one shows `DEGRADED` with the
 * reason, a state that the checker lists but leaves out of its verdict.
 */
async function showDegradation(
  app: Application,
  name: string,
  service: Service,
): Promise<void> {
  const checker = await app.get<HealthChecker>(HEALTH_CHECKER, OPTIONAL);
  checker?.registerReadinessCheck({
    runCheck: async () => {},
    getStatus() {
      const {status, reason = ''} = service.health();
      return {name, state: status === 'up' ? 'UP' : 'DEGRADED', data: {reason}};
    },
  });
}

interface RestServer {
  requestHandler?: object;
  httpServer?: {server: Server};
}

const applications = new WeakMap<Application, Installed[]>();

/** Lists the installed components. The first call sets up what they all share. */
function componentsOf(app: Application): Installed[] {
  let components = applications.get(app);
  if (components) return components;
  applications.set(app, (components = []));
  prepareServers(app);
  const requests = new RunningRequests(app, components);
  observeLifeCycle(app, 'requests', 'requests', requests);
  // After a SIGTERM, LoopBack ends the process without an `exit` event.
  app.on('stopped', flushFailureLogs);
  return components;
}

/** At each start, has the REST servers create requests with Express's prototypes. */
function prepareServers(app: Application): void {
  app.on('started', () => {
    for (const binding of app.findByTag<RestServer>(CoreTags.SERVER)) {
      void transformValueOrPromise(binding.getValue(app), server => {
        const {requestHandler, httpServer} = server;
        // Another kind of server may have members of the same names.
        if (!httpServer?.server || !('expressMiddleware' in server)) return;
        useExpressClasses(httpServer.server, requestHandler!);
      });
    }
  });
}
