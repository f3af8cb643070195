import {codeOf, messageOf, redact} from '@loopwire/core/internal';
import type {Packet} from '../../engines/types';
import {PubSubErrorCodes} from '../../errors';
import {ERROR_HEADER} from '../publishing/requests';
import type {Message} from '../types';
import {HandlerSubscription} from './handler';
import type {Delivery} from './subscription';

/** Replies to each request with what the handler returns or throws. */
export class Responder extends HandlerSubscription {
  protected get retryDelays(): number[] {
    return [];
  }

  protected async invoke(message: Message, delivery: Delivery): Promise<void> {
    const result = await this.handler(message.payload, message);
    if (!delivery.packet.replyTo) return;
    await this.reply(delivery, this.encode(delivery, result));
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
      const reply = this.encode(delivery, describeError(error));
      reply.headers = {[ERROR_HEADER]: '1'};
      await this.reply(delivery, reply);
    } catch {
      this.report(error, delivery);
    }
    return true;
  }

  private encode({broker, packet}: Delivery, payload: unknown): Packet {
    const reply = this.publisher.encode(broker!, packet.topic, payload, {});
    reply.correlationId = packet.correlationId;
    return reply;
  }

  /**
   * The handler has run, so a reply that cannot be sent is only reported. If the
   * broker refuses it, this throws, and the requester gets that error instead.
   */
  private reply(delivery: Delivery, reply: Packet): Promise<void> {
    const {broker, packet} = delivery;
    return broker!
      .send('reply', connection => connection.reply!(packet.replyTo!, reply))
      .catch(error => {
        if (codeOf(error) === PubSubErrorCodes.REFUSED) throw error;
        this.report(error, delivery);
      });
  }
}

function describeError(error: unknown): object {
  const {code, statusCode} = Object(error) as Record<string, unknown>;
  return {
    message: redact(messageOf(error)).slice(0, 1024),
    code: ['string', 'number'].includes(typeof code) ? code : undefined,
    statusCode: typeof statusCode === 'number' ? statusCode : undefined,
  };
}
