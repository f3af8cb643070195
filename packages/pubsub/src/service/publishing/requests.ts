import {Deadline, timeoutError} from '@loopwire/core/async';
import {messageOf, redact, show} from '@loopwire/core/internal';
import {isTracing} from '@loopwire/core/tracing';
import type {EngineConnection, Packet} from '../../engines/types';
import type {ServiceInternals} from '../internals';
import {pubSubError} from '../../errors';
import type {BrokerConnection} from '../connections/broker-connection';
import {requireCapability} from '../router';
import type {RequestSettings} from '../options';
import {payloadOf} from '../../payloads/packets';
import {traceSend} from '../spans';
import type {Publisher} from './publisher';

/** Marks a reply whose body is what `describeError` gives. */
export const ERROR_HEADER = 'loopwire-error';

export function describeError(error: unknown): object {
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
    this.checkCapacity();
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
      request.reject(pubSubError('MALFORMED_MESSAGE', message));
      return;
    }
    if (!packet.headers?.[ERROR_HEADER]) {
      request.resolve(payload);
      return;
    }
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

  private checkCapacity(): void {
    const {maxPending} = this.internals.settings;
    if (this.size < maxPending) return;
    const message = `request is refused: ${maxPending} others ("maxPending") wait for a reply`;
    throw pubSubError('OVERFLOW', message);
  }
}
