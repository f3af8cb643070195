import {Deadline, timeoutError} from '@loopwire/core/async';
import {messageOf, show} from '@loopwire/core/internal';
import {addAbortListener} from 'node:events';
import type {EngineConnection, Packet} from '../../engines/types';
import {pubSubError} from '../../errors';
import {payloadOf} from '../../payloads/packets';
import type {Operation} from '../connections/pending-operations';
import type {ServiceInternals} from '../internals';
import type {RequestSettings} from '../options';

/** Marks a reply whose body describes the error that the responder threw. */
export const ERROR_HEADER = 'loopwire-error';

/** The part of `BrokerConnection` that requests use. */
interface Broker {
  send(what: string, operation: Operation<void>): Promise<void>;
}

interface Request {
  topic: string;
  /** Is set once the request has been sent. */
  broker?: Broker;
  resolve(value: unknown): void;
  reject(error: unknown): void;
  deadline: Deadline;
  abortListener?: Disposable;
}

/** The address at which one connection receives its replies. */
interface Inbox {
  address?: string;
  created: Promise<string>;
}

export class PendingRequests {
  readonly waiting = new Map<string, Request>();
  private readonly inboxes = new WeakMap<EngineConnection, Inbox>();

  constructor(private readonly internals: ServiceInternals) {}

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
  reject(error: unknown, broker?: Broker): void {
    for (const [id, request] of this.waiting) {
      if (!broker || request.broker === broker) this.take(id)!.reject(error);
    }
  }

  /** Sends a request once it is `allowed`, and resolves to its reply. */
  send(
    broker: Broker,
    packet: Packet,
    options: RequestSettings,
    allowed: Promise<void> | undefined,
  ): Promise<unknown> {
    const {internals} = this;
    const {signal, qos, timeout: ttl = internals.settings.timeout} = options;
    const {topic} = packet;
    const id = (packet.correlationId = internals.nextId());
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
        request.abortListener = addAbortListener(signal, () =>
          fail(signal.reason),
        );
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

  /** Calls `use` at once if the address is known, which keeps the order of sends. */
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
    request.abortListener?.[Symbol.dispose]();
    return request;
  }
}
