import {EventStreamWriter} from '@loopwire/core/http';
import type {ServerResponse} from 'node:http';
import {pubSubError} from '../errors';
import {Message} from '../service';
import {StreamPlan} from './plan';
import {StreamSubscription} from './subscription';

/**
 * Turns the messages of one client's subscription into its events. Beside its
 * `maxBuffer` messages, it holds one event beyond its socket's buffer.
 */
export class ClientStream {
  readonly writer: EventStreamWriter;
  private owesGapEvent = false;

  constructor(
    response: ServerResponse,
    private readonly plan: StreamPlan,
    private readonly report: (error: unknown) => void,
  ) {
    this.writer = new EventStreamWriter(response, {
      ...plan,
      onDrain: () => this.sendGapIfOwed(),
      onTooSlow() {
        const message = `An event stream's client was dropped, as it did not keep up for ${plan.timeout} ms`;
        report(pubSubError('OVERFLOW', message));
      },
    });
  }

  open({messages, startId, hasGap}: StreamSubscription): void {
    const {writer} = this;
    if (writer.signal.aborted) return;
    writer.open(startId);
    this.owesGapEvent ||= hasGap;
    this.sendGapIfOwed();
    this.forward(messages)
      .catch(this.report)
      .finally(() => writer.end());
  }

  /** Tells the client, as soon as there is room, that it may have missed messages. */
  announceGap(): void {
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
      if (!this.send(message)) await this.writer.drained();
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
