// Applications written for `loopback-pubsub-component` publish from their own
// sequence. These functions keep `@publish` from sending the same message again.
import {Context} from '@loopback/core';
import {RestBindings} from '@loopback/rest';
import {asReceived} from '@loopwire/core/internal';
import {exchangesOf, sequenceInjects} from '@loopwire/core/loopback';
import {isDeepStrictEqual} from 'node:util';
import {keys, PubSubBindings} from '../keys';
import {Publication} from './publication';

interface PublishedMessage {
  topic: string;
  payload: unknown;
}

const PUBLISHED = keys.key<PublishedMessage[]>('published');

// A sequence needs the publish action for callbacks too, so injecting that
// alone does not switch `@publish` off.
const injectsAction = sequenceInjects(PubSubBindings.PUBSUB_PUBLISH);
const injectsMetadata = sequenceInjects(PubSubBindings.METADATA);

/** Whether the sequence reads `@publish`'s arguments and publishes itself. */
export function sequencePublishes(context: Context): boolean {
  return injectsAction(context) && injectsMetadata(context);
}

/** Notes what `@publish` sends, in case the sequence sends the same first. */
export function rememberPublications(
  context: Context,
  publications: Publication[],
  result: unknown,
): void {
  if (!injectsAction(context)) return;
  const request = context.getSync(RestBindings.Http.CONTEXT);
  if (!request.contains(PUBLISHED)) request.bind(PUBLISHED).to([]);
  const exchange = exchangesOf(context).after(result);
  for (const {topic, payload} of publications) {
    try {
      request.getSync(PUBLISHED).push({
        topic: topic.render(exchange, 'topic'),
        payload: payload(exchange),
      });
    } catch {
      // Sending it fails in the same way, and reports that.
    }
  }
}

/** Whether `@publish` sends this very message for the current request. */
export function wasPublished(
  context: Context,
  topic: string,
  payload: unknown,
): boolean {
  if (!context.contains(PUBLISHED)) return false;
  return context
    .getSync(PUBLISHED)
    .some(
      message =>
        message.topic === topic &&
        isDeepStrictEqual(asReceived(message.payload), asReceived(payload)),
    );
}
