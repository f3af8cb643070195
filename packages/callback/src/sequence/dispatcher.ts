import {
  Application,
  Context,
  Interceptor,
  InvocationContext,
  Next,
} from '@loopback/core';
import {
  HttpErrors,
  OperationObject,
  RestBindings,
  RouteEntry,
} from '@loopback/rest';
import {ErrorCodes, Exchange, LoopwireError} from '@loopwire/core';
import {
  asReceived,
  codeOf,
  currentUnitOfWork,
  messageOf,
} from '@loopwire/core/internal';
import {exchangesOf, onSuccess, sequenceInjects} from '@loopwire/core/loopback';
import {CALL, CallbackBindings, FinishedCall, keys} from '../keys';
import {Plan} from '../plans/plan';
import {Planner} from '../plans/planner';
import {CallbackService} from '../service/callback.service';
import {Packet} from '../types';
import {CallbackStrategyProvider} from './callback-strategy.provider';

export const DISPATCHER = keys.key<CallbackDispatcher>('dispatcher');

/** Intercepts each method that has a `@callback`. */
export const callbackInterceptor: Interceptor = (context, next) => {
  const dispatcher = context.getSync(DISPATCHER, {optional: true});
  if (!dispatcher) {
    throw new LoopwireError(
      ErrorCodes.INVALID_OPTION,
      `@callback on ${context.targetName} needs app.component(CallbackComponent)`,
    );
  }
  return dispatcher.aroundMethod(context, next);
};

/** Intercepts every route, but only with the `deliverDeclared` option. */
export const declaredCallbackInterceptor: Interceptor = (context, next) => {
  const operation = (context.source?.value as RouteEntry | undefined)?.spec;
  return operation?.callbacks
    ? context.getSync(DISPATCHER).aroundOperation(context, operation, next)
    : next();
};

/** Checks a method's callback targets, runs it, and then sends the callbacks. */
export class CallbackDispatcher {
  readonly planner: Planner;
  private readonly sequenceSendsCallbacks = sequenceInjects(
    CallbackBindings.CALLBACK_CHECK,
    CallbackBindings.CALLBACK_RESOLVE,
  );

  constructor(app: Application) {
    this.planner = new Planner(() => hasOwnStrategy(app));
  }

  aroundMethod(context: InvocationContext, next: Next): Promise<unknown> {
    const plans = this.planner.ofMethod(context.target, context.methodName);
    // A sequence that injects the actions sends the first callback itself.
    return context.source?.type === 'route' &&
      this.sequenceSendsCallbacks(context)
      ? this.around(context, plans.slice(1), next, true)
      : this.around(context, plans, next, false);
  }

  aroundOperation(
    context: InvocationContext,
    operation: OperationObject,
    next: Next,
  ): Promise<unknown> {
    const decorated = this.planner.ofMethod(context.target, context.methodName);
    const plans = this.planner
      .ofOperation(operation, context)
      .filter(plan => !decorated.some(({name}) => name === plan.name));
    return this.around(context, plans, next, false);
  }

  private async around(
    context: InvocationContext,
    plans: Plan[],
    next: Next,
    bindsCall: boolean,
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
    if (bindsCall) {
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
}

// Methods often take the callback URL out of the body before they store it.
function snapshot(exchange: Exchange): Exchange {
  const {request} = exchange;
  if (!request?.body) return exchange;
  const {header, query, path, body} = request;
  return {...exchange, request: {header, query, path, body: asReceived(body)}};
}

function hasOwnStrategy(context: Context): boolean {
  const binding = context.getBinding(CallbackBindings.CALLBACK_STRATEGY);
  return binding.providerConstructor !== CallbackStrategyProvider;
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
