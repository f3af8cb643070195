import {ContextEvent, InvocationContext} from '@loopback/core';
import {RestBindings} from '@loopback/rest';
import {isRoute} from '../decorators/invocation';

const {PARAMS, RETURN_VALUE} = RestBindings.Operation;

/**
 * Calls back with the result that the outermost interceptor returns, and not at
 * all if that throws: it may commit a transaction, or redact the body. Only the
 * middleware sequence shows that result; elsewhere `result` has to do.
 */
export function afterInterceptors(
  invocation: InvocationContext,
  result: unknown,
  callback: (result: unknown) => void,
): void {
  const request = invocation.parent;
  if (!isRoute(invocation) || !request?.contains(PARAMS))
    return callback(result);
  const response = request.getSync(RestBindings.Http.RESPONSE);
  const finish = (value: unknown): void => {
    request.off('bind', onBind);
    response.off('finish', onFinish);
    callback(value);
  };
  const onBind = ({binding}: ContextEvent): void => {
    if (binding.key !== RETURN_VALUE.key) return;
    // The event comes before the binding has its value.
    queueMicrotask(() => finish(binding.source?.value));
  };
  // For a method that ends the response itself, or an invoker of the user's own.
  const onFinish = (): void => finish(result);
  request.on('bind', onBind);
  if (response.writableEnded) onFinish();
  else response.on('finish', onFinish);
}
