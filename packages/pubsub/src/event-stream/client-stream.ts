import {Context} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {EventStreamWriter} from '@loopwire/core/http';
import type {ServerResponse} from 'node:http';
import {pubSubError} from '../errors';
import {Message, PubSubErrorCodes, PubSubService} from '../service';
import {requireStrategy} from '../strategy/actions';
import {isMessage, messageFor} from '../strategy/messages';
import {PubSubAsyncIterator} from '../strategy/pubsub-async-iterator';
import {ServiceStrategy} from '../strategy/pubsub-strategy.provider';
import {PubSubStrategy} from '../types';
import {StreamPlan} from './plan';

/** Until its first event, a client's id is the time at which it connected. */
const TIME_ID = /^time-(\d{1,15})$/;

/**
 * Turns the messages of one client's subscription into its events. For a slow
 * client, it holds at most `maxBuffer` messages, a full socket buffer and one event.
 */
export class ClientStream {
  readonly writer: EventStreamWriter;
  private owesGapEvent = false;

  constructor(
    private readonly response: ServerResponse,
    private readonly plan: StreamPlan,
    private readonly report: (error: unknown) => void,
  ) {
    this.writer = new EventStreamWriter(response, plan);
  }

  /** Subscribes, and then opens the stream, whose end also ends the subscription. */
  async open(
    service: PubSubService,
    context: Context,
    filter: string,
    lastEventId?: string,
  ): Promise<void> {
    const {writer, plan} = this;
    const strategy = await requireStrategy(context);
    const isCustom = !(strategy instanceof ServiceStrategy);
    // A HEAD needs no subscription, but must have the status that a GET would.
    if (this.response.req.method === 'HEAD') {
      if (!isCustom) await service.checkSubscribe(filter, context);
      return writer.end();
    }
    const options = {maxBuffer: plan.maxBuffer, signal: writer.signal};
    const onGap = (): void => this.announceGap();
    const subscribe = async (
      since?: string | Date,
    ): Promise<AsyncIterable<Message>> => {
      const messages = isCustom
        ? new PubSubAsyncIterator<Message>(
            withMessages(strategy),
            filter,
            options,
          )
        : service.messages(filter, {...options, context, since, onGap});
      await messages.ready;
      return messages;
    };
    const canReplay =
      !isCustom && plan.resume && service.capabilities(filter).replay;
    let messages: AsyncIterable<Message> | undefined;
    if (canReplay && lastEventId) {
      const time = TIME_ID.exec(lastEventId)?.[1];
      const since = time ? new Date(Number(time)) : lastEventId;
      messages = await subscribe(since).catch(ignoreUnusableId);
    }
    const startId = canReplay && !messages ? `time-${Date.now()}` : undefined;
    if (lastEventId && !messages) this.announceGap();
    messages ??= await subscribe();
    if (writer.signal.aborted) return;
    writer.open(startId);
    this.response.on('drain', () => this.sendGapIfOwed());
    this.sendGapIfOwed();
    this.forward(messages)
      .catch(this.report)
      .finally(() => writer.end());
  }

  /** Tells the client, as soon as there is room, that it may have missed messages. */
  private announceGap(): void {
    this.owesGapEvent = true;
    this.sendGapIfOwed();
  }

  private sendGapIfOwed(): void {
    if (!this.owesGapEvent || !this.writer.isWritable) return;
    this.owesGapEvent = false;
    this.writer.send({event: 'gap', data: {}});
  }

  private async forward(messages: AsyncIterable<Message>): Promise<void> {
    for await (const message of messages) {
      if (!this.send(message) && !(await this.writer.drained())) {
        const text = `An event stream's client was dropped, as it did not keep up for ${this.plan.timeout} ms`;
        this.report(pubSubError('OVERFLOW', text));
      }
      if (this.writer.signal.aborted) return;
    }
  }

  /** Gives whether there is room for more. A message that fails is left out. */
  private send(message: Message): boolean {
    const {event, data: toData} = this.plan;
    try {
      const data = toData ? toData(message) : message.payload;
      if (toData && data === undefined) return true;
      return this.writer.send({id: message.id, event: event?.(message), data});
    } catch (error) {
      this.report(error);
      return true;
    }
  }
}

// A browser gives up for good at an error status, so it gets new messages instead.
function ignoreUnusableId(error: unknown): undefined {
  const code = error instanceof LoopwireError && error.code;
  if (code === PubSubErrorCodes.SINCE_EXPIRED) return undefined;
  if (code === ErrorCodes.INVALID_OPTION) return undefined;
  throw error;
}

/** An application's own strategy may give bare payloads, which this makes messages. */
function withMessages(
  strategy: PubSubStrategy,
): Pick<PubSubStrategy, 'subscribe' | 'unsubscribe'> {
  return {
    subscribe(filter, push) {
      const onMessage = (payload: unknown, given?: unknown): unknown =>
        push(isMessage(given) ? given : messageFor(filter, payload));
      return strategy.subscribe(filter, onMessage, {});
    },
    unsubscribe: id => strategy.unsubscribe(id),
  };
}
