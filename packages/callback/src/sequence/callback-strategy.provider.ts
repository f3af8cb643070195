import {Context, inject, Provider, ResolutionContext} from '@loopback/core';
import {RestBindings} from '@loopback/rest';
import {ErrorCodes, Exchange, LoopwireError} from '@loopwire/core';
import {exchangesOf} from '@loopwire/core/loopback';
import {CALL, CallbackBindings} from '../keys';
import {compilePlan, Plan} from '../plans/plan';
import {PLANNER} from '../plans/planner';
import {
  CallbackCheckFn,
  CallbackObject,
  CallbackResolveFn,
  CallbackStrategy,
  Packet,
} from '../types';

/** The default strategy: it resolves the route's `@callback` as written. */
export class CallbackStrategyProvider implements Provider<
  CallbackStrategy | undefined
> {
  /** Takes the context of the request that is being served. */
  constructor(@inject.context() private readonly context: Context) {}

  /** Returns the strategy for this request. */
  value(): CallbackStrategy | undefined {
    return {
      checkCallback: () => this.check(),
      resolveCallback: (callback, result) => this.resolve(callback, result),
    };
  }

  private async check(): Promise<CallbackObject | undefined> {
    const plan = await this.plan();
    if (!plan) return undefined;
    const exchange =
      this.context.getSync(CALL, {optional: true})?.exchange ??
      this.exchangeFor(null);
    if ((exchange.statusCode ?? 0) >= 400) return undefined;
    if (plan.target.isAbsent(exchange)) return undefined;
    if (plan.when && !(await plan.when(exchange))) return undefined;
    const {expression, options} = plan.metadata;
    const description = options?.description;
    const operation = {
      operationId: plan.name,
      ...(description && {description}),
    };
    return {[expression]: {[plan.method]: operation}};
  }

  private async resolve(
    callback: CallbackObject,
    result: unknown,
  ): Promise<Packet> {
    const expression = Object.keys(callback ?? {}).at(0);
    if (expression === undefined) {
      throw new LoopwireError(
        ErrorCodes.INVALID_ARGUMENT,
        'There is no callback to resolve: call resolve only when check gave one',
      );
    }
    const own = await this.plan();
    const bare = {name: 'callback', expression, method: 'post'};
    const {target, payload} =
      own?.metadata.expression === expression
        ? own
        : compilePlan(bare, 'resolve');
    const exchange = this.exchangeFor(result);
    return {topic: target.render(exchange), payload: await payload(exchange)};
  }

  private async plan(): Promise<Plan | undefined> {
    const metadata = await this.context.get(CallbackBindings.METADATA);
    if (!metadata) return undefined;
    return this.context.getSync(PLANNER).ofMetadata(metadata, metadata.name);
  }

  private exchangeFor(result: unknown): Exchange {
    const {context} = this;
    const optional = {optional: true};
    const call = context.getSync(CALL, optional);
    if (call) {
      const {request} = call.exchange;
      return {...exchangesOf(context).after(result), request};
    }
    // An action-based sequence binds no route, so find it for the path parameters.
    const request = context.getSync(RestBindings.Http.REQUEST, optional);
    const route =
      request && context.getSync(RestBindings.HANDLER).findRoute(request);
    return exchangesOf(context, route).after(result);
  }
}

/** Whether the application has bound a strategy in place of the default one. */
export function hasOwnStrategy(context: Context): boolean {
  const binding = context.getBinding(CallbackBindings.CALLBACK_STRATEGY);
  return binding.providerConstructor !== CallbackStrategyProvider;
}

// A sequence gets its actions before the route is known, so each looks up the
// strategy only when it is called.

export function createCheckAction({
  context,
}: ResolutionContext): CallbackCheckFn {
  return async (request, response, options) => {
    const strategy = await context.get(CallbackBindings.CALLBACK_STRATEGY);
    return strategy?.checkCallback(request, response, options);
  };
}

export function createResolveAction({
  context,
}: ResolutionContext): CallbackResolveFn {
  return async (callback: CallbackObject, ...rest: unknown[]) => {
    const strategy = await context.get(CallbackBindings.CALLBACK_STRATEGY);
    if (strategy) return strategy.resolveCallback(callback, rest.at(-1));
    throw new LoopwireError(
      ErrorCodes.INVALID_ARGUMENT,
      'The strategy provider gave nothing for this route: call resolve only when check gave a callback',
    );
  };
}
