import {Context, Interceptor, InvocationContext, Next} from '@loopback/core';
import {HttpErrors, RestBindings, RouteEntry} from '@loopback/rest';
import {ErrorCodes, Exchange, LoopwireError} from '@loopwire/core';
import {
  asReceived,
  codeOf,
  currentUnitOfWork,
  messageOf,
} from '@loopwire/core/internal';
import {exchangesOf, onSuccess, sequenceInjects} from '@loopwire/core/loopback';
import {CALL, CallbackBindings, FinishedCall} from '../keys';
import {Plan} from '../plans/plan';
import {PLANNER} from '../plans/planner';
import {CallbackService} from '../service/callback.service';
import {Packet} from '../types';
import {hasOwnStrategy} from './callback-strategy.provider';

const sequenceSendsCallbacks = sequenceInjects(
  CallbackBindings.CALLBACK_CHECK,
  CallbackBindings.CALLBACK_RESOLVE,
);

export const callbackInterceptor: Interceptor = (context, next) => {
  const planner = context.getSync(PLANNER, {optional: true});
  if (!planner) {
    throw new LoopwireError(
      ErrorCodes.INVALID_OPTION,
      `@callback on ${context.targetName} needs app.component(CallbackComponent)`,
    );
  }
  const plans = planner.ofMethod(context.target, context.methodName);
  // A sequence that injects the actions sends the first callback itself.
  return context.source?.type === 'route' && sequenceSendsCallbacks(context)
    ? dispatch(context, plans.slice(1), next, true)
    : dispatch(context, plans, next);
};

/** Intercepts every route, but only with the `deliverDeclared` option. */
export const declaredCallbackInterceptor: Interceptor = (context, next) => {
  const operation = (context.source?.value as RouteEntry | undefined)?.spec;
  if (!operation?.callbacks) return next();
  const planner = context.getSync(PLANNER);
  const decorated = planner.ofMethod(context.target, context.methodName);
  const plans = planner
    .ofOperation(operation, context)
    .filter(plan => !decorated.some(({name}) => name === plan.name));
  return dispatch(context, plans, next);
};

/** Checks the callbacks' targets, runs the method, and then sends the callbacks. */
async function dispatch(
  context: InvocationContext,
  plans: Plan[],
  next: Next,
  sequenceNeedsCall = false,
): Promise<unknown> {
  const service = await context.get(CallbackBindings.SERVICE);
  const exchanges = exchangesOf(context);
  const before = snapshot(exchanges.before());
  const wanted = plans.filter(({target}) => !target.isAbsent(before));
  await Promise.all(wanted.map(plan => checkTarget(plan, before, service)));

  const result = await next();
  const callOf = (value: unknown): FinishedCall => ({
    exchange: {...exchanges.after(value), request: before.request},
    result: value,
  });
  if (sequenceNeedsCall) {
    context.getSync(RestBindings.Http.CONTEXT).bind(CALL).to(callOf(result));
  }
  if (wanted.length === 0) return result;
  await onSuccess(context, result, async final => {
    const call = callOf(final);
    await Promise.all(
      wanted.map(plan =>
        send(plan, call, context, service).catch(error => {
          service.report(error, {name: plan.name, source: plan.label});
          // A transaction does not commit without its callback.
          if (currentUnitOfWork()) throw error;
        }),
      ),
    );
  });
  return result;
}

// Methods often take the callback URL out of the body before they store it.
function snapshot(exchange: Exchange): Exchange {
  const {request} = exchange;
  if (!request?.body) return exchange;
  const {header, query, path, body} = request;
  return {...exchange, request: {header, query, path, body: asReceived(body)}};
}

async function send(
  plan: Plan,
  call: FinishedCall,
  context: Context,
  service: CallbackService,
): Promise<void> {
  const {name, method, target, when} = plan;
  const {exchange} = call;
  if (when && !(await when(exchange))) return;
  const packet =
    exchange.request && hasOwnStrategy(context)
      ? await askStrategy(plan, call, context)
      : {topic: target.render(exchange), payload: await plan.payload(exchange)};
  if (!packet) return;
  const headers: Record<string, string> = {};
  for (const [header, render] of plan.headers) {
    try {
      headers[header] = render(exchange);
    } catch (error) {
      // Send the callback without this header.
      service.report(error, {name, source: plan.label});
    }
  }
  const {topic, payload} = packet;
  const to = target.transport === 'topic' ? {topic} : {url: topic};
  await service.send({name, method, headers, payload, ...to});
}

// The strategy sees each callback in turn as the route's `METADATA`.
async function askStrategy(
  {metadata}: Plan,
  call: FinishedCall,
  parent: Context,
): Promise<Packet | undefined> {
  const context = new Context(parent);
  try {
    context.bind(CallbackBindings.METADATA).to(metadata);
    context.bind(CALL).to(call);
    const strategy = await context.get(CallbackBindings.CALLBACK_STRATEGY);
    const callback = await strategy?.checkCallback(
      context.getSync(RestBindings.Http.REQUEST),
      context.getSync(RestBindings.Http.RESPONSE),
      metadata.options,
    );
    return callback && (await strategy?.resolveCallback(callback, call.result));
  } finally {
    context.close();
  }
}

/** Refuses, as 422, a request that makes a malformed or forbidden target. */
async function checkTarget(
  {name, target}: Plan,
  exchange: Exchange,
  service: CallbackService,
): Promise<void> {
  const {needsResponse, expressions} = target.template;
  if (needsResponse || expressions.length === 0) return;
  try {
    const rendered = target.render(exchange);
    if (target.transport === 'topic') return;
    if (target.hasFixedHost) service.checkAddress(rendered);
    else await service.checkDestination(rendered);
  } catch (error) {
    // Quote only the expressions: the literal text may hold the receiver's secret.
    const sources = expressions.map(({text}) => text);
    const refusal = new HttpErrors.UnprocessableEntity(
      `The callback "${name}" cannot use ${sources.join(', ')}. ${messageOf(error)}`,
    );
    throw Object.assign(refusal, {
      code: codeOf(error),
      details: {callback: name, expressions: sources},
    });
  }
}
