import {Application, asGlobalInterceptor, ContextTags} from '@loopback/core';
import {OperationObject, RestBindings, RestServer} from '@loopback/rest';
import {
  findDecoratedMethods,
  findServers,
  SentEvent,
} from '@loopwire/core/loopback';
import {ALL_CALLBACKS} from './keys';
import {Plan} from './plans/plan';
import {operationsOf, PLANNER, Planner} from './plans/planner';
import {declaredCallbackInterceptor} from './sequence/dispatcher';

/** Compiles every callback, so that a bad one stops the start. */
export async function prepareCallbacks(
  app: Application,
  deliverDeclared: boolean,
): Promise<void> {
  const planner = await app.get(PLANNER);
  const servers = await restServersOf(app);
  for (const context of [app, ...servers]) {
    const decorated = findDecoratedMethods(context, ALL_CALLBACKS);
    for (const {target, method} of decorated) {
      planner.ofMethod(target.prototype, method);
    }
  }
  if (!deliverDeclared) return;
  declaredPlansOf(planner, servers);
  // Groups run in alphabetical order: this one follows `authorization`.
  app
    .bind('globalInterceptors.loopwire-declared-callbacks')
    .to(declaredCallbackInterceptor)
    .apply(asGlobalInterceptor('loopwire-callback'))
    .tag({[ContextTags.GLOBAL_INTERCEPTOR_SOURCE]: 'route'});
}

/** Compiles the callbacks that each operation's own spec declares. */
function declaredPlansOf(
  planner: Planner,
  servers: RestServer[],
): {operation: OperationObject; plans: Plan[]}[] {
  return servers.flatMap(server =>
    operationsOf(server.getSync(RestBindings.HANDLER).describeApiPaths()).map(
      ({operation}) => ({
        operation,
        plans: planner.ofOperation(operation, server),
      }),
    ),
  );
}

async function restServersOf(app: Application): Promise<RestServer[]> {
  return [...(await findServers(app, RestServer)).values()];
}

/** The callbacks that go to a topic, for pubsub's AsyncAPI document. */
export async function topicEventsOf(
  app: Application,
  deliverDeclared: boolean,
): Promise<SentEvent[]> {
  const planner = await app.get(PLANNER);
  const events = findDecoratedMethods(app, ALL_CALLBACKS).flatMap(method =>
    eventsOf(planner.ofMethod(method.target.prototype, method.method), {
      method,
    }),
  );
  const servers = deliverDeclared ? await restServersOf(app) : [];
  for (const {operation, plans} of declaredPlansOf(planner, servers)) {
    events.push(...eventsOf(plans, {operation}));
  }
  return events;
}

function eventsOf(
  plans: Plan[],
  source: Pick<SentEvent, 'method'> | {operation: OperationObject},
): SentEvent[] {
  return plans
    .filter(({target}) => target.transport === 'topic')
    .map(({label, name, target, headers, metadata: {options}}) => ({
      name: `${label}.${name}`,
      description: options?.description,
      topic: target.template,
      headers: headers.map(([header]) => header),
      schema: options?.schema,
      payload: options?.payload,
      ...source,
    }));
}
