// What the interceptors of `@publish` and `@eventStream` share.
import {Application, BindingKey, InvocationContext} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {FailureReporter} from '@loopwire/core/internal';
import {PubSubErrorCodes, PubSubService} from '../service';

const STATUS_OF_CODE = new Map<unknown, number>([
  [PubSubErrorCodes.FORBIDDEN, 403],
  [PubSubErrorCodes.INVALID_TOPIC, 400],
  [PubSubErrorCodes.UNAVAILABLE, 503],
  [PubSubErrorCodes.OVERFLOW, 503],
  [ErrorCodes.TIMEOUT, 503],
  [ErrorCodes.CLOSED, 503],
]);

/**
 * What the component gives to each runner. A runner is the singleton that does
 * one decorator's work for the whole application.
 */
export interface ComponentInternals {
  app: Application;
  service: PubSubService;
  /** Emits the service's `failure` event. */
  report: FailureReporter;
  /** How many milliseconds a stop waits for work that is under way. */
  drainTimeout: number;
}

/** Resolves a decorator's runner, or explains that the component is missing. */
export function resolveRunner<T>(
  invocation: InvocationContext,
  key: BindingKey<T>,
): Promise<T> {
  if (invocation.isBound(key)) return invocation.get(key);
  throw new LoopwireError(
    ErrorCodes.UNSUPPORTED,
    `${labelOf(invocation)} needs the component: call app.component(PubSubComponent)`,
  );
}

/** Names the invoked method in messages, as `Class.method`. */
export function labelOf(invocation: InvocationContext): string {
  return `${invocation.targetClass.name}.${invocation.methodName}`;
}

export function isRoute(invocation: InvocationContext): boolean {
  return invocation.source?.type === 'route';
}

/** Gives an error of ours the HTTP status that the caller should see. */
export function withStatus(error: unknown): unknown {
  if (!(error instanceof LoopwireError)) return error;
  const statusCode = STATUS_OF_CODE.get(error.code);
  return statusCode ? Object.assign(error, {statusCode}) : error;
}
