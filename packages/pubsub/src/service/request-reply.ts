import {Deadline, timeoutError} from '@loopwire/core/async';
import {codeOf, messageOf, redact, show} from '@loopwire/core/internal';
import {isTracing} from '@loopwire/core/tracing';
import type {EngineConnection, Packet} from '../engines/types';
import {pubSubError, PubSubErrorCodes} from '../errors';
import {payloadOf} from '../payloads/packets';
import type {BrokerConnection} from './connections/broker-connection';
import type {ServiceInternals} from './internals';
import type {RequestSettings} from './options';
import type {Publisher} from './publishing/publisher';
import {requireCapability} from './router';
import {traceSend} from './spans';
import {HandlerSubscription} from './subscriptions/handler';
import type {Delivery} from './subscriptions/subscription';
import type {Message} from './types';

/** Marks a reply whose body is what `describeError` returns. */
const ERROR_HEADER = 'loopwire-error';

function describeError(error: unknown): object {
  const {code, statusCode} = Object(error) as Record<string, unknown>;
  return {
    message: redact(messageOf(error)).slice(0, 1024),
    code: ['string', 'number'].includes(typeof code) ? code : undefined,
    statusCode: typeof statusCode === 'number' ? statusCode : undefined,
  };
}

interface Request {
  topic: string;
  /** Is set once the request has been sent. */
  broker?: BrokerConnection;
  resolve(value: unknown): void;
  reject(error: unknown): void;
  deadline: Deadline;
  removeAbortListener?: () => void;
}

/** The address at which one connection receives its replies. */
interface Inbox {
  address?: string;
  created: Promise<string>;
}

/** Sends requests, and matches each reply to its request. */
export class PendingRequests {
  private readonly waiting = new Map<string, Request>();
  private readonly inboxes = new WeakMap<EngineConnection, Inbox>();

  constructor(
    private readonly internals: ServiceInternals,
    private readonly publisher: Publisher,
  ) {}

  get size(): number {
    return this.waiting.size;
  }

  /** Throws at once for bad input. */
  send(
    topic: string,
    payload: unknown,
    options: RequestSettings,
  ): Promise<unknown> {
    const {publisher, internals} = this;
    const broker = publisher.brokerFor(topic, options);
    requireCapability(broker.engine, 'requests', 'request()');
    options.signal?.throwIfAborted();
    const {maxPending} = internals.settings;
    if (this.size >= maxPending) {
      const message = `request is refused: ${maxPending} others ("maxPending") wait for a reply`;
      throw pubSubError('OVERFLOW', message);
    }
    const packet = publisher.encode(broker, topic, payload, options);
    if (!isTracing()) return this.sendAndWait(broker, packet, options);
    return traceSend(internals, broker.engine, packet, () =>
      this.sendAndWait(broker, packet, options),
    );
  }

  /** Settles a request with its reply. A late or second reply is ignored. */
  receive(packet: Packet): void {
    const request = this.take(String(packet.correlationId));
    if (!request) return;
    let payload: unknown;
    try {
      payload = payloadOf(packet);
    } catch (error) {
      const message = `The reply on ${show(request.topic)} cannot be read: ${messageOf(error)}`;
      return request.reject(pubSubError('MALFORMED_MESSAGE', message));
    }
    if (!packet.headers?.[ERROR_HEADER]) return request.resolve(payload);
    const {message: why} = Object(payload) as {message?: unknown};
    const message = `The responder on ${show(request.topic)} failed: ${typeof why === 'string' ? why : 'it gave no reason'}`;
    request.reject(pubSubError('REQUEST_FAILED', message, {cause: payload}));
  }

  /** Rejects the requests that were sent on `broker`, or all. */
  reject(error: unknown, broker?: BrokerConnection): void {
    for (const [id, request] of this.waiting) {
      if (!broker || request.broker === broker) this.take(id)!.reject(error);
    }
  }

  private sendAndWait(
    broker: BrokerConnection,
    packet: Packet,
    options: RequestSettings,
  ): Promise<unknown> {
    const {publisher, internals} = this;
    const {signal, qos, timeout: ttl = internals.settings.timeout} = options;
    const {topic} = packet;
    const id = internals.nextId();
    packet.correlationId = id;
    const allowed = publisher.authorize(topic, options.context);

    return new Promise((resolve, reject) => {
      const fail = (error: unknown): void => this.take(id)?.reject(error);
      const deadline = new Deadline(ttl, () =>
        fail(timeoutError(`The request on ${show(topic)}`, ttl)),
      );
      const request: Request = {
        topic,
        broker: undefined,
        resolve,
        reject,
        deadline,
      };
      this.waiting.set(id, request);
      if (signal) {
        const abort = (): void => fail(signal.reason);
        signal.addEventListener('abort', abort);
        request.removeAbortListener = () =>
          signal.removeEventListener('abort', abort);
      }
      const send = (): Promise<void> =>
        broker.send('request', connection =>
          this.withInbox(connection, address => {
            if (!this.waiting.has(id)) return undefined;
            request.broker = broker;
            packet.replyTo = address;
            internals.counters.published++;
            return connection.publish(packet, {qos, ttl});
          }),
        );
      (allowed ? allowed.then(send) : send()).catch(fail);
    });
  }

  private withInbox(
    connection: EngineConnection,
    use: (address: string) => Promise<void> | void,
  ): Promise<void> | void {
    let inbox = this.inboxes.get(connection);
    if (!inbox) {
      const fresh: Inbox = (inbox = {created: connection.inbox!()});
      this.inboxes.set(connection, fresh);
      fresh.created.then(
        address => (fresh.address = address),
        () => this.inboxes.delete(connection),
      );
    }
    return inbox.address ? use(inbox.address) : inbox.created.then(use);
  }

  private take(id: string): Request | undefined {
    const request = this.waiting.get(id);
    if (!request) return undefined;
    this.waiting.delete(id);
    request.deadline.cancel();
    request.removeAbortListener?.();
    return request;
  }
}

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
      this.internals.report(error, {topic: delivery.packet.topic});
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
  private reply({broker, packet}: Delivery, reply: Packet): Promise<void> {
    return broker!
      .send('reply', connection => connection.reply!(packet.replyTo!, reply))
      .catch(error => {
        if (codeOf(error) === PubSubErrorCodes.REFUSED) throw error;
        this.internals.report(error, {topic: packet.topic});
      });
  }
}
