import {codeOf} from '@loopwire/core/internal';
import type {Packet} from '../../engines/types';
import {PubSubErrorCodes} from '../../errors';
import {describeError, ERROR_HEADER} from '../publishing/requests';
import type {Message} from '../types';
import {HandlerSubscription} from './handler';
import type {Delivery} from './subscription';

/** Sends what the handler gives, or throws, to whoever asked. */
export class Responder extends HandlerSubscription {
  protected get delays(): number[] {
    return [];
  }

  protected async invoke(message: Message, delivery: Delivery): Promise<void> {
    const result = await this.handler(message.payload, message);
    if (!delivery.packet.replyTo) return;
    await this.reply(delivery, this.pack(delivery, result));
  }

  protected async giveUp(
    delivery: Delivery,
    error: unknown,
    attempts: number,
  ): Promise<boolean> {
    if (!delivery.packet.replyTo) {
      return super.giveUp(delivery, error, attempts);
    }
    try {
      const reply = this.pack(delivery, describeError(error));
      reply.headers = {[ERROR_HEADER]: '1'};
      await this.reply(delivery, reply);
    } catch {
      this.context.report(error, {topic: delivery.packet.topic});
    }
    return true;
  }

  private pack({link, packet}: Delivery, payload: unknown): Packet {
    const reply = this.publisher.pack(link!, packet.topic, payload, {});
    reply.correlationId = packet.correlationId;
    return reply;
  }

  /**
   * The work is done, so a reply that fails does not bring the request back.
   * Of one that is refused, the requester can still be told.
   */
  private reply({link, packet}: Delivery, reply: Packet): Promise<void> {
    return link!
      .send('reply', connection => connection.reply!(packet.replyTo!, reply))
      .catch(error => {
        if (codeOf(error) === PubSubErrorCodes.REFUSED) throw error;
        this.context.report(error, {topic: packet.topic});
      });
  }
}
