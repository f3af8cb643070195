import {Context} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Message, PubSubErrorCodes, PubSubService} from '../service';
import {requireStrategy} from '../strategy/actions';
import {isMessage, messageFor} from '../strategy/messages';
import {PubSubAsyncIterator} from '../strategy/pubsub-async-iterator';
import {ServiceStrategy} from '../strategy/pubsub-strategy.provider';
import {PubSubStrategy} from '../types';

/** Until its first event, a client's id is the time at which it connected. */
const TIME_ID = /^time-(\d{1,15})$/;

export interface SubscriptionRequest {
  context: Context;
  filter: string;
  lastEventId?: string;
  resume: boolean;
  maxBuffer?: number;
  signal: AbortSignal;
  onGap: () => void;
}

/** One client's subscription, and where it begins. */
export interface StreamSubscription {
  messages: AsyncIterable<Message>;
  /** What the client should resume from if it gets no event. */
  startId?: string;
  /** Whether the client asked to resume, and may have missed messages. */
  hasGap: boolean;
}

/** Resolves once subscribed. The request's signal ends the subscription. */
export async function subscribeClient(
  service: PubSubService,
  request: SubscriptionRequest,
): Promise<StreamSubscription> {
  const {context, filter, lastEventId, resume, maxBuffer, signal, onGap} =
    request;
  const hasGap = lastEventId !== undefined;
  const strategy = await requireStrategy(context);
  if (!(strategy instanceof ServiceStrategy)) {
    return {messages: await fromStrategy(strategy, request), hasGap};
  }
  const open = async (
    since?: string | Date,
  ): Promise<AsyncIterable<Message>> => {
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
    return {messages: await open(), hasGap};
  }
  if (hasGap) {
    try {
      const time = TIME_ID.exec(lastEventId)?.[1];
      const since = time ? new Date(Number(time)) : lastEventId;
      return {messages: await open(since), hasGap: false};
    } catch (error) {
      // A browser gives up for good at an error status, so send it new messages.
      if (!cannotResumeFrom(error)) throw error;
    }
  }
  const startId = `time-${Date.now()}`;
  return {messages: await open(), startId, hasGap};
}

function cannotResumeFrom(error: unknown): boolean {
  return (
    error instanceof LoopwireError &&
    (error.code === PubSubErrorCodes.SINCE_EXPIRED ||
      error.code === ErrorCodes.INVALID_OPTION)
  );
}

/** An application's own strategy has no replay, and may give bare payloads. */
async function fromStrategy(
  strategy: PubSubStrategy,
  {filter, maxBuffer, signal}: SubscriptionRequest,
): Promise<AsyncIterable<Message>> {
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
