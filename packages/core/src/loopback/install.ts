import {
  Application,
  Binding,
  BindingScope,
  Context,
  CoreBindings,
  transformValueOrPromise,
  ValueOrPromise,
} from '@loopback/core';
import {Service} from '../service/types';
import {ComponentKeys} from './keys';
import {observeLifeCycle, startServersLast} from './life-cycle';
import {useExpressClasses} from './message-classes';
import {exportMetrics} from './metrics';

// Spelled as @loopback/health spells them, so that it need not be installed.
const READY_CHECK = 'health.readyCheck';
const HEALTH_CHECKER = 'health.HeathChecker';

interface HealthChecker {
  registerReadinessCheck(check: object): void;
}

/** What one component, with options `O`, service `S` and metadata `M`, is made of. */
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
}

/** Binds a component's service, metadata, defaults, life cycle and probes. */
export function installComponent<O, S extends Service, M>(
  app: Application,
  definition: ComponentDefinition<O, S, M>,
): void {
  const {keys, metadataOf} = definition;
  // Options are read late, so `configure` may follow `app.component`.
  const service = Binding.bind<S>(keys.SERVICE)
    .toDynamicValue(() =>
      transformValueOrPromise(
        app.getConfigAsValueOrPromise<O>(keys.COMPONENT),
        options => definition.createService(options, app),
      ),
    )
    .inScope(BindingScope.SINGLETON);
  const bindings: Binding[] = [service, ...(definition.defaults ?? [])];
  bindings.push(readyCheckBinding(app, keys));
  if (metadataOf) {
    bindings.push(
      Binding.bind(keys.METADATA).toDynamicValue(({context}) =>
        routeMetadata(context, metadataOf),
      ),
    );
  }
  for (const binding of bindings) {
    if (!app.isBound(binding.key)) app.add(binding);
  }

  const validated = async (): Promise<S> => {
    const instance = await app.get(keys.SERVICE);
    await definition.validate?.(instance);
    return instance;
  };
  startServersLast(app);
  useExpressClasses(app);
  let removeMetrics: (() => void) | undefined;
  observeLifeCycle(app, keys.name, keys.name, {
    async init() {
      await showDegradation(app, String(keys.key('state')), await validated());
    },
    async start() {
      const instance = await validated();
      await instance.start();
      removeMetrics = exportMetrics(app, keys.name, instance);
    },
    async stop() {
      removeMetrics?.();
      await (await app.get(keys.SERVICE)).close();
    },
  });
}

/** A check that @loopback/health finds. Only `down` fails it. */
function readyCheckBinding(
  app: Application,
  keys: ComponentKeys<Service, unknown>,
): Binding {
  return Binding.bind(keys.key('ready'))
    .to(async () => {
      const {status, reason} = (await app.get(keys.SERVICE)).health();
      if (status === 'down') throw new Error(reason ?? 'down');
    })
    .tag(READY_CHECK);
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
  const optional = {optional: true};
  const checker = await app.get<HealthChecker>(HEALTH_CHECKER, optional);
  checker?.registerReadinessCheck({
    runCheck: async () => {},
    getStatus() {
      const {status, reason = ''} = service.health();
      return {name, state: status === 'up' ? 'UP' : 'DEGRADED', data: {reason}};
    },
  });
}

function routeMetadata<M>(
  context: Context,
  metadataOf: (controller: Function, method: string) => M | undefined,
): M | undefined {
  const optional = {optional: true};
  const controller = context.getSync(CoreBindings.CONTROLLER_CLASS, optional);
  const method = context.getSync(CoreBindings.CONTROLLER_METHOD_NAME, optional);
  return controller && method ? metadataOf(controller, method) : undefined;
}
