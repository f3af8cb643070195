import {
  InvocationContext,
  InvocationResult,
  MetadataInspector,
  Next,
} from '@loopback/core';
import {Response, RestBindings} from '@loopback/rest';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {within} from '@loopwire/core/internal';
import {exchangesOf, findDecoratedMethods} from '@loopwire/core/loopback';
import {checkPathParameters} from '../decorators/checks';
import {
  ComponentInternals,
  isRoute,
  labelOf,
  resolveRunner,
  withStatus,
} from '../decorators/invocation';
import {pubSubError} from '../errors';
import {keys} from '../keys';
import {usesDefaultStrategy} from '../strategy/pubsub-strategy.provider';
import {ClientStream} from './client-stream';
import {
  compileStream,
  EVENT_STREAM_KEY,
  EventStreamMetadata,
  StreamPlan,
} from './plan';

export const EVENT_STREAMS = keys.key<EventStreams>('eventStreams');

/** Runs an `@eventStream` route's method, and then opens the stream. */
export async function eventStreamInterceptor(
  invocation: InvocationContext,
  next: Next,
): Promise<InvocationResult> {
  if (!isRoute(invocation)) return next();
  const streams = await resolveRunner(invocation, EVENT_STREAMS);
  const plan = streams.planOf(invocation);
  const result = await next();
  const response = invocation.getSync(RestBindings.Http.RESPONSE);
  // The method, or a guard, may have chosen another answer without throwing.
  if (response.headersSent || response.statusCode !== 200) return result;
  await streams.serve(invocation, response, plan, result);
  return response;
}

/** Opens an application's event streams, limits their number, and ends them. */
export class EventStreams {
  private readonly plans = new WeakMap<EventStreamMetadata[], StreamPlan>();
  private readonly streams = new Set<ClientStream>();

  constructor(
    private readonly internals: ComponentInternals,
    private readonly maxStreams = 10_000,
  ) {
    // The HTTP server stops before any observer of ours, and waits for its
    // responses, so streams end as soon as the application's state changes.
    internals.app.on('stopping', () => {
      for (const {writer} of this.streams) writer.end();
    });
  }

  /** Throws for the first `@eventStream` whose filter or options are wrong. */
  validate(): void {
    const methods = findDecoratedMethods(this.internals.app, EVENT_STREAM_KEY);
    for (const method of methods) {
      const {label, metadata} = method;
      const {filter} = this.compile(label, metadata);
      within(`@eventStream on ${label}`, () =>
        checkPathParameters(method, filter),
      );
    }
  }

  planOf(invocation: InvocationContext): StreamPlan {
    const {target, methodName} = invocation;
    const metadata = MetadataInspector.getMethodMetadata(
      EVENT_STREAM_KEY,
      target,
      methodName,
    )!;
    return (
      this.plans.get(metadata) ?? this.compile(labelOf(invocation), metadata)
    );
  }

  /** Resolves once the stream is open. Until then an error sets the status. */
  async serve(
    invocation: InvocationContext,
    response: Response,
    plan: StreamPlan,
    result: unknown,
  ): Promise<void> {
    const {streams, maxStreams, internals} = this;
    const request = invocation.getSync(RestBindings.Http.REQUEST);
    if (response.destroyed || request.socket.destroyed) return;
    const filter = renderFilter(invocation, plan, result);
    if (streams.size >= maxStreams) {
      const message = `${maxStreams} event streams are open, which is the limit "maxEventStreams"`;
      throw withStatus(pubSubError('OVERFLOW', message));
    }
    const detail = {method: labelOf(invocation), topic: filter};
    const report = (error: unknown): void => internals.report(error, detail);
    const stream = new ClientStream(response, plan, report);
    const {writer} = stream;
    streams.add(stream);
    writer.signal.addEventListener('abort', () => streams.delete(stream));
    if (internals.app.state === 'stopping') return writer.end();
    try {
      const lastEventId = request.get('Last-Event-ID')?.trim();
      await stream.open(internals.service, invocation, filter, lastEventId);
    } catch (error) {
      if (writer.signal.aborted) return;
      writer.release();
      throw withStatus(error);
    }
  }

  private compile(label: string, metadata: EventStreamMetadata[]): StreamPlan {
    const plan = within(`@eventStream on ${label}`, () =>
      compileStream(metadata, usesDefaultStrategy(this.internals.app)),
    );
    this.plans.set(metadata, plan);
    return plan;
  }
}

function renderFilter(
  invocation: InvocationContext,
  {filter}: StreamPlan,
  result: unknown,
): string {
  try {
    return filter.render(exchangesOf(invocation).after(result), 'topic');
  } catch (error) {
    // A value that is missing from the request is the caller's fault.
    const {code} = error as LoopwireError;
    if (code === ErrorCodes.EXPRESSION_UNRESOLVED && !filter.needsResponse) {
      Object.assign(error!, {statusCode: 400});
    }
    throw error;
  }
}
