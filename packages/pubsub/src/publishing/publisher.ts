import {InvocationContext, MetadataInspector} from '@loopback/core';
import {Exchange} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {within} from '@loopwire/core/internal';
import {exchangesOf, findDecoratedMethods} from '@loopwire/core/loopback';
import {checkCapabilities} from '../decorators/capabilities';
import {Host} from '../decorators/host';
import {labelOf, sampleOf} from '../decorators/invocation';
import {checkPathParameters} from '../decorators/path-parameters';
import {Tasks} from '../decorators/tasks';
import {keys, PubSubBindings} from '../keys';
import {usesDefaultStrategy} from '../strategy/default';
import {PubSubMetadata} from '../types';
import {compilePublication, Publication, PUBLICATIONS_KEY} from './publication';

export const PUBLISHER = keys.key<Publisher>('publisher');

/** Serves `@publish`. */
export class Publisher {
  private readonly compiled = new WeakMap<PubSubMetadata[], Publication[]>();
  private readonly tasks = new Tasks();

  constructor(private readonly host: Host) {}

  validate(): void {
    const methods = findDecoratedMethods(this.host.app, PUBLICATIONS_KEY);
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

  /** Reports each failure, and rejects with the first. */
  async publish(
    invocation: InvocationContext,
    publications: Publication[],
    result: unknown,
  ): Promise<void> {
    const exchange = exchangesOf(invocation).after(result);
    await Promise.all(
      publications.map(async publication => {
        try {
          await this.tasks.add(this.send(invocation, publication, exchange));
        } catch (error) {
          const topic = publication.topic.text;
          this.host.report(error, {method: labelOf(invocation), topic});
          throw error;
        }
      }),
    );
  }

  async stop(): Promise<void> {
    const {drainTimeout, report} = this.host;
    const drained = this.tasks.settled();
    await withTimeout(drained, drainTimeout, 'Finishing @publish').catch(
      report,
    );
  }

  private async send(
    invocation: InvocationContext,
    publication: Publication,
    exchange: Exchange,
  ): Promise<void> {
    const topic = publication.topic.render(exchange, 'topic');
    const payload = publication.payload(exchange);
    const strategy = await invocation.get(PubSubBindings.PUBSUB_STRATEGY);
    await strategy?.publish(topic, payload, publication.options);
  }

  private compile(label: string, metadata: PubSubMetadata[]): Publication[] {
    const {app, service} = this.host;
    const strict = usesDefaultStrategy(app);
    const publications = within(`@publish on ${label}`, () =>
      metadata.map(each => {
        const publication = compilePublication(each, strict);
        const {topic, options} = publication;
        if (strict) checkCapabilities(service, sampleOf(topic), options);
        return publication;
      }),
    );
    this.compiled.set(metadata, publications);
    return publications;
  }
}
