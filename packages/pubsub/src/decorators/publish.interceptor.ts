import {
  InvocationContext,
  InvocationResult,
  MetadataInspector,
  Next,
} from '@loopback/core';
import {Response, RestBindings} from '@loopback/rest';
import {Exchange} from '@loopwire/core';
import {PendingWork, withTimeout} from '@loopwire/core/async';
import {currentUnitOfWork, within} from '@loopwire/core/internal';
import {
  boundValue,
  exchangesOf,
  findDecoratedMethods,
  onSuccess,
} from '@loopwire/core/loopback';
import {ignore} from '../errors';
import {keys, PubSubBindings} from '../keys';
import {
  ServiceStrategy,
  usesDefaultStrategy,
} from '../strategy/pubsub-strategy.provider';
import {PubSubMetadata} from '../types';
import {checkPathParameters} from './checks';
import {rememberPublications, sequencePublishes} from './custom-sequence';
import {
  ComponentInternals,
  isRoute,
  labelOf,
  resolveRunner,
  withStatus,
} from './invocation';
import {compilePublication, Publication, PUBLICATIONS_KEY} from './publication';

export const PUBLISH_RUNNER = keys.key<PublishRunner>('publisher');

/** Each application's runner by its binding, which spares each call a resolution. */
const runners = new WeakMap<object, PublishRunner>();

/** Runs a `@publish` method, and then decides when its messages are sent. */
export async function publishInterceptor(
  invocation: InvocationContext,
  next: Next,
): Promise<InvocationResult> {
  if (isRoute(invocation) && sequencePublishes(invocation)) return next();
  const binding = invocation.getBinding(PUBLISH_RUNNER, {optional: true});
  let runner = binding && runners.get(binding);
  if (!runner) {
    runner = await resolveRunner(invocation, PUBLISH_RUNNER);
    runners.set(binding!, runner);
  }
  const publications = runner.publicationsOf(invocation);
  const publish = async (required: boolean, body: unknown): Promise<void> => {
    const due = publications.filter(each => each.required === required);
    if (due.length === 0 || hasErrorStatus(invocation)) return;
    const exchange = exchangesOf(invocation).after(body);
    const sent = due.map(each => runner!.send(invocation, each, exchange));
    await (sent.length === 1 ? sent[0] : Promise.all(sent));
  };
  const publishOrFail = (required: boolean, body: unknown): Promise<void> =>
    publish(required, body).catch(error => {
      throw withStatus(error);
    });
  const publishInBackground = (body: unknown): void =>
    void publish(false, body).catch(ignore);
  const hasRequired = publications.some(each => each.required);

  const result = await next();
  const unit = currentUnitOfWork();
  if (!unit) {
    if (hasRequired) await publishOrFail(true, result);
    if (isRoute(invocation)) {
      rememberPublications(invocation, publications, result);
    }
    await onSuccess(invocation, result, publishInBackground);
    return result;
  }
  await onSuccess(invocation, result, async body => {
    // The service holds a message until the commit. A custom strategy would send
    // it at once, so it is only called after the commit.
    const isHeld = usesDefaultStrategy(invocation);
    if (hasRequired) {
      // With an outbox, `required` waits for the row. Without, for the broker.
      if (isHeld && unit.isDurable) await publishOrFail(true, body);
      else unit.afterCommit(() => publishOrFail(true, body));
    }
    if (isHeld) await publishOrFail(false, body);
    else unit.afterCommit(() => publishInBackground(body));
  });
  return result;
}

/** A route can also fail by setting a status, without throwing. */
function hasErrorStatus(invocation: InvocationContext): boolean {
  if (!isRoute(invocation)) return false;
  const {key} = RestBindings.Http.RESPONSE;
  return boundValue<Response>(invocation, key)!.statusCode >= 400;
}

/** Compiles each `@publish` once, and hands its messages to the strategy. */
export class PublishRunner {
  private readonly compiled = new WeakMap<PubSubMetadata[], Publication[]>();
  private readonly sending = new PendingWork();
  private readonly serviceSource: unknown;

  constructor(private readonly internals: ComponentInternals) {
    this.serviceSource = internals.app.getBinding(keys.SERVICE).source;
  }

  validate(): void {
    const methods = findDecoratedMethods(this.internals.app, PUBLICATIONS_KEY);
    for (const method of methods) {
      const {label, metadata} = method;
      for (const {topic} of this.compile(label, metadata)) {
        within(`@publish on ${label}`, () =>
          checkPathParameters(method, topic),
        );
      }
    }
  }

  publicationsOf(invocation: InvocationContext): Publication[] {
    const {target, methodName} = invocation;
    const metadata =
      MetadataInspector.getMethodMetadata(
        PUBLICATIONS_KEY,
        target,
        methodName,
      ) ?? [];
    return (
      this.compiled.get(metadata) ?? this.compile(labelOf(invocation), metadata)
    );
  }

  /** Waits for the messages that are still being sent. */
  async stop(): Promise<void> {
    const {drainTimeout, report} = this.internals;
    const sent = this.sending.drain();
    await withTimeout(sent, drainTimeout, 'Finishing @publish').catch(report);
  }

  /** Reports a failure, and also rejects with it. */
  async send(
    invocation: InvocationContext,
    publication: Publication,
    exchange: Exchange,
  ): Promise<void> {
    this.sending.begin();
    try {
      const topic = publication.topic.render(exchange, 'topic');
      const payload = publication.payload(exchange);
      const strategy =
        this.defaultStrategyIn(invocation) ??
        (await invocation.get(PubSubBindings.PUBSUB_STRATEGY));
      await strategy?.publish(topic, payload, publication.options);
    } catch (error) {
      const topic = publication.topic.text;
      this.internals.report(error, {method: labelOf(invocation), topic});
      throw error;
    } finally {
      this.sending.end();
    }
  }

  /** Makes what the default provider would, since resolving that costs more than a publish. */
  private defaultStrategyIn(
    invocation: InvocationContext,
  ): ServiceStrategy | undefined {
    const isRebound =
      invocation.getBinding(keys.SERVICE).source !== this.serviceSource;
    if (isRebound || !usesDefaultStrategy(invocation)) return undefined;
    return new ServiceStrategy(this.internals.service, invocation);
  }

  private compile(label: string, metadata: PubSubMetadata[]): Publication[] {
    const {app, service} = this.internals;
    const checker = usesDefaultStrategy(app) ? service : undefined;
    const publications = within(`@publish on ${label}`, () =>
      metadata.map(each => compilePublication(each, checker)),
    );
    this.compiled.set(metadata, publications);
    return publications;
  }
}
