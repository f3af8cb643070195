import {Context} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {CallbackBindings} from '../keys';
import {CallbackCheckFn, CallbackObject, CallbackResolveFn} from '../types';

// A sequence gets its actions before the route is known, so each looks up the
// strategy only when it is called.

export function createCheckAction(context: Context): CallbackCheckFn {
  return async (request, response, options) => {
    const strategy = await context.get(CallbackBindings.CALLBACK_STRATEGY);
    return strategy?.checkCallback(request, response, options);
  };
}

export function createResolveAction(context: Context): CallbackResolveFn {
  return async (callback: CallbackObject, ...rest: unknown[]) => {
    const strategy = await context.get(CallbackBindings.CALLBACK_STRATEGY);
    if (strategy) return strategy.resolveCallback(callback, rest.at(-1));
    throw new LoopwireError(
      ErrorCodes.INVALID_ARGUMENT,
      'The strategy provider gave nothing for this route: call resolve only when check gave a callback',
    );
  };
}
