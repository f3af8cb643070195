import {Context} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Message, PubSubErrorCodes, PubSubService} from '../service';
import {requireStrategy} from '../strategy/actions';
import {isMessage, messageFor} from '../strategy/messages';
import {PubSubAsyncIterator} from '../strategy/pubsub-async-iterator';
import {ServiceStrategy} from '../strategy/pubsub-strategy.provider';
import {PubSubStrategy} from '../types';

// The id that a client holds until its first event: when it connected.
const TIME_ID = /^time-(\d{1,15})$/;

export interface FeedRequest {
  context: Context;
  filter: string;
  lastEventId?: string;
  resume: boolean;
  maxBuffer?: number;
  signal: AbortSignal;
  onGap: () => void;
}

/** The messages for one client. */
export interface Feed {
  messages: AsyncIterable<Message>;
  /** What the client should resume from if it gets no event. */
  startId?: string;
  /** Whether the client asked to resume, and may have missed messages. */
  gap: boolean;
}

/** Resolves once subscribed. The request's signal ends the subscription. */
export async function openFeed(
  service: PubSubService,
  request: FeedRequest,
): Promise<Feed> {
  const {context, filter, lastEventId, resume, maxBuffer, signal, onGap} =
    request;
  const gap = lastEventId !== undefined;
  const strategy = await requireStrategy(context);
  if (!(strategy instanceof ServiceStrategy)) {
    return {messages: await fromStrategy(strategy, request), gap};
  }
  const open = async (since?: string | Date): Promise<Feed['messages']> => {
    const messages = service.messages(filter, {
      context,
      maxBuffer,
      signal,
      since,
      onGap,
    });
    await messages.ready;
    return messages;
  };
  if (!resume || !service.capabilities(filter).replay) {
    return {messages: await open(), gap};
  }
  if (gap) {
    try {
      const time = TIME_ID.exec(lastEventId)?.[1];
      const since = time ? new Date(Number(time)) : lastEventId;
      return {messages: await open(since), gap: false};
    } catch (error) {
      // A browser gives up for good at an error status, so go live instead.
      if (!isBadSince(error)) throw error;
    }
  }
  const startId = `time-${Date.now()}`;
  return {messages: await open(), startId, gap};
}

function isBadSince(error: unknown): boolean {
  return (
    error instanceof LoopwireError &&
    (error.code === PubSubErrorCodes.SINCE_EXPIRED ||
      error.code === ErrorCodes.INVALID_OPTION)
  );
}

async function fromStrategy(
  strategy: PubSubStrategy,
  {filter, maxBuffer, signal}: FeedRequest,
): Promise<Feed['messages']> {
  const messages = new PubSubAsyncIterator<Message>(
    {
      subscribe: (trigger, push) =>
        strategy.subscribe(
          trigger,
          (payload: unknown, given?: unknown) =>
            push(isMessage(given) ? given : messageFor(filter, payload)),
          {},
        ),
      unsubscribe: id => strategy.unsubscribe(id),
    },
    filter,
    {maxBuffer, signal},
  );
  await messages.ready;
  return messages;
}
