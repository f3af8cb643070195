import {ErrorCodes} from '@loopwire/core';
import {PendingWork, withTimeout} from '@loopwire/core/async';
import {codeOf, messageOf} from '@loopwire/core/internal';
import {
  isTraceHeader,
  isTracing,
  withActiveTrace,
} from '@loopwire/core/tracing';
import {timeIn} from '../../engines/stamp';
import type {Packet, SendOptions} from '../../engines/types';
import {ignore, pubSubError, PubSubErrorCodes} from '../../errors';
import {checkSize, isBytes} from '../../payloads/codec';
import {localPacket, plainPacket, wirePacket} from '../../payloads/packets';
import {checkTopic, invalidTopic} from '../../topics/topic';
import type {BrokerConnection} from '../connections/broker-connection';
import type {Operation} from '../connections/pending-operations';
import type {ServiceInternals} from '../internals';
import type {PublishSettings, RequestSettings} from '../options';
import {requireCapability, Router} from '../router';
import {traceSend} from '../spans';
import {fromHeld, HeldMessage, OUTBOX_ID_HEADER, toHeld} from './held-messages';
import type {PendingRequests} from './requests';

const RESOLVED = Promise.resolve();
// These codes tell the caller that a message has reached nobody.
const NOT_DELIVERED: unknown[] = [
  PubSubErrorCodes.REFUSED,
  PubSubErrorCodes.OVERFLOW,
  ErrorCodes.CLOSED,
];

/** Checks, encodes, authorizes and logs a message, and sends it to its broker. */
export class Publisher {
  /** The publishes that wait for `authorize` or the log. */
  readonly unsent = new PendingWork();
  /** Resolves, for each topic, when `authorize` has answered its last publish. */
  private readonly authorizedByTopic = new Map<string, Promise<void>>();
  /** Saves checking a topic again: publishers often repeat the last one. */
  private lastValidTopic = '/';
  private readonly countPublished = (): void =>
    void this.internals.counters.published++;

  constructor(
    readonly internals: ServiceInternals,
    readonly router: Router<BrokerConnection>,
    readonly started: Promise<void>,
    private readonly requests: PendingRequests,
  ) {}

  /** Throws at once for bad input. */
  publish(
    topic: string,
    payload: unknown,
    options: PublishSettings,
  ): Promise<void> {
    const broker = this.brokerFor(topic, options);
    const packet = this.encode(broker, topic, payload, options);
    // `traceSend` checks this too, but checking here saves a closure per message.
    if (!isTracing()) return this.authorizeAndSend(broker, packet, options);
    return traceSend(this.internals, broker.engine, packet, () =>
      this.authorizeAndSend(broker, packet, options),
    );
  }

  /** Throws at once for bad input, and otherwise resolves to the reply. */
  request(
    topic: string,
    payload: unknown,
    options: RequestSettings,
  ): Promise<unknown> {
    const {internals, requests} = this;
    const broker = this.brokerFor(topic, options);
    requireCapability(broker.engine, 'requests', 'request()');
    options.signal?.throwIfAborted();
    const {maxPending} = internals.settings;
    if (requests.waiting.size >= maxPending) {
      const message = `request is refused: ${maxPending} others ("maxPending") wait for a reply`;
      throw pubSubError('OVERFLOW', message);
    }
    const packet = this.encode(broker, topic, payload, options);
    const send = (): Promise<unknown> =>
      requests.send(
        broker,
        packet,
        options,
        this.authorize(topic, options.context),
      );
    return traceSend(internals, broker.engine, packet, send);
  }

  /** Checks and authorizes a message now, for `release` to send later. */
  hold(
    topic: string,
    payload: unknown,
    options: PublishSettings,
  ): {message: HeldMessage; allowed?: Promise<void>} {
    const {engine} = this.brokerFor(topic, options);
    // The message may be stored, so it is encoded even for an engine in process.
    const target = {engine, isLocal: false};
    const packet = this.encode(target, topic, payload, options);
    packet.headers = withActiveTrace(packet.headers);
    const id = `${packet.time}-${this.internals.nextId()}`;
    const allowed = this.authorize(topic, options.context);
    return {message: toHeld(id, packet, options), allowed};
  }

  /** Sends a held message. With `keepId`, each copy of it shows the same id. */
  async release(message: HeldMessage, keepId: boolean): Promise<void> {
    const {log, maxPayloadBytes} = this.internals.settings;
    const {qos, retain, mandatory} = message;
    // Do not require `headers`: an engine that lacks them sends the body alone.
    const options = {qos, retain, mandatory};
    const broker = this.brokerFor(message.topic, options);
    const packet = fromHeld(message);
    checkSize(packet.body, maxPayloadBytes);
    // A log, or an engine with a history, gives the packet an id of its own.
    if (log ?? broker.engine.capabilities.replay) {
      packet.id = undefined;
      if (keepId) {
        packet.headers = {...packet.headers, [OUTBOX_ID_HEADER]: message.id};
      }
    } else packet.time = timeIn(message.id) ?? packet.time;
    const send = (): Promise<void> => this.logAndSend(broker, packet, options);
    return traceSend(this.internals, broker.engine, packet, send);
  }

  /** Returns a topic's broker, or throws if its engine cannot do what is asked. */
  brokerFor(topic: string, options: PublishSettings): BrokerConnection {
    if (topic !== this.lastValidTopic) checkTopic(topic);
    this.lastValidTopic = topic;
    const broker = this.router.forTopic(topic);
    const {engine} = broker;
    const problem = engine.refuses?.(topic);
    if (problem) throw invalidTopic('topic', topic, problem);
    // Tracing headers are no reason to refuse a message: `send` drops them.
    if (options.headers && !Object.keys(options.headers).every(isTraceHeader))
      requireCapability(engine, 'headers', '"headers"');
    if (options.contentType)
      requireCapability(engine, 'headers', '"contentType"');
    if (options.retain) requireCapability(engine, 'retain');
    if (options.mandatory) requireCapability(engine, 'mandatory');
    if (options.qos !== undefined) requireCapability(engine, 'qos');
    return broker;
  }

  encode(
    {isLocal, engine}: Pick<BrokerConnection, 'isLocal' | 'engine'>,
    topic: string,
    payload: unknown,
    {headers, contentType}: PublishSettings,
  ): Packet {
    const {maxPayloadBytes} = this.internals.settings;
    if (contentType && typeof payload !== 'string' && !isBytes(payload)) {
      const message =
        'With "contentType" the payload must be a string or bytes';
      throw pubSubError('INVALID_PAYLOAD', message);
    }
    const hasHeaders = engine.capabilities.headers;
    const packet = isLocal
      ? localPacket(topic, payload, maxPayloadBytes)
      : wirePacket(topic, payload, maxPayloadBytes, hasHeaders);
    packet.time = Date.now();
    packet.headers = headers;
    if (contentType) packet.contentType = contentType;
    return packet;
  }

  /** Asks `authorize`. One topic's promises settle in the order of the calls. */
  private authorize(
    topic: string,
    context: unknown,
  ): Promise<void> | undefined {
    const {authorize, timeout} = this.internals.settings;
    if (!authorize) return undefined;
    const answer = this.internals.checkAllowed('publish', topic, context);
    const previous = this.authorizedByTopic.get(topic);
    if (!answer && !previous) return undefined;
    const allowed = answer
      ? withTimeout(answer, timeout, 'authorize')
      : RESOLVED;
    allowed.catch(ignore);
    const authorized = previous ? previous.then(() => allowed) : allowed;
    const answered: Promise<void> = authorized.catch(ignore).then(() => {
      if (this.authorizedByTopic.get(topic) === answered)
        this.authorizedByTopic.delete(topic);
    });
    this.authorizedByTopic.set(topic, answered);
    return authorized;
  }

  async logAndSend(
    broker: BrokerConnection,
    packet: Packet,
    options: SendOptions,
  ): Promise<void> {
    const {log, timeout} = this.internals.settings;
    if (!log) return this.send(broker, packet, options);
    const appended = this.started.then(() => log.append(plainPacket(packet)));
    packet.id = await withTimeout(appended, timeout, 'Writing to the log');
    try {
      await this.send(broker, packet, options);
    } catch (cause) {
      if (!NOT_DELIVERED.includes(codeOf(cause))) throw cause;
      // Subscribers will get it from the log, so change the "not delivered" code.
      const message = `The message is in the log, but the engine did not take it: ${messageOf(cause)}`;
      const refused = codeOf(cause) === PubSubErrorCodes.REFUSED;
      const kind = refused ? 'PARTLY_REFUSED' : 'UNAVAILABLE';
      throw pubSubError(kind, message, {cause});
    }
  }

  private authorizeAndSend(
    broker: BrokerConnection,
    packet: Packet,
    options: PublishSettings,
  ): Promise<void> {
    const {authorize, log, maxPending} = this.internals.settings;
    if (!authorize && !log) return this.send(broker, packet, options);
    if (this.unsent.size >= maxPending) {
      const message = `publish is refused: ${maxPending} others ("maxPending") wait for authorize or the log`;
      throw pubSubError('OVERFLOW', message);
    }
    const authorized = this.authorize(packet.topic, options.context);
    if (!authorized && !log) return this.send(broker, packet, options);
    const sent = authorized
      ? authorized.then(() => this.logAndSend(broker, packet, options))
      : this.logAndSend(broker, packet, options);
    return this.unsent.track(sent);
  }

  private send(
    broker: BrokerConnection,
    packet: Packet,
    options: SendOptions,
  ): Promise<void> {
    if (packet.headers && !broker.engine.capabilities.headers) {
      packet.headers = undefined;
    }
    // In process, a publish cannot wait, so it needs no time limit.
    if (broker.isLocal && broker.readyConnection) {
      void broker.readyConnection.publish(packet, options);
      this.internals.counters.published++;
      return RESOLVED;
    }
    if (!broker.engine.capabilities.replay) {
      packet.id ??= `${packet.time}-${this.internals.nextId()}`;
    }
    const publish: Operation<void> = connection =>
      connection.publish(packet, options);
    const sent = broker.send('publish', publish, !options.replaces);
    return sent.then(this.countPublished);
  }
}
