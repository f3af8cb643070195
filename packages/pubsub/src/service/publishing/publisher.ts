import {ErrorCodes} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {codeOf, messageOf} from '@loopwire/core/internal';
import {
  isTraceHeader,
  isTracing,
  withActiveTrace,
} from '@loopwire/core/tracing';
import {timeIn} from '../../engines/stamp';
import type {Packet, SendOptions} from '../../engines/types';
import {checkTopic, invalidTopic} from '../../topics/topic';
import {checkAllowed} from '../authorize';
import type {Context} from '../context';
import {DONE} from '../../common/deferred';
import {ignore, pubSubError, PubSubErrorCodes} from '../../errors';
import type {Link} from '../links/link';
import {requireCapability, Router} from '../links/router';
import type {PublishSettings} from '../options';
import {checkSize, isBytes} from '../../payloads/codec';
import {localPacket, plainPacket, wirePacket} from '../../payloads/packets';
import {traceSend} from '../spans';
import {OUTBOX_ID_HEADER} from '../subscriptions/outbox-ids';
import {fromHeld, HeldMessage, toHeld} from './held-messages';

const NOT_DELIVERED: unknown[] = [
  PubSubErrorCodes.REFUSED,
  PubSubErrorCodes.OVERFLOW,
  ErrorCodes.CLOSED,
];

/** Checks, encodes, authorizes, logs and sends. */
export class Publisher {
  /** Publishes that wait for `authorize` or the log. */
  readonly held = new Set<Promise<void>>();
  /** For each topic, when its latest publish has been authorized. */
  private readonly turns = new Map<string, Promise<void>>();
  private released: Promise<unknown> = DONE;
  /** A topic that is known to be valid. Publishers often repeat the last. */
  private checked = '/';
  private readonly count = (): void => void this.context.counters.published++;

  constructor(
    private readonly context: Context,
    private readonly router: Router<Link>,
    private readonly started: Promise<void>,
  ) {}

  /** Throws at once for bad input. */
  publish(
    topic: string,
    payload: unknown,
    options: PublishSettings,
  ): Promise<void> {
    const link = this.linkFor(topic, options);
    const packet = this.pack(link, topic, payload, options);
    if (!isTracing()) return this.authorizeAndSend(link, packet, options);
    return traceSend(this.context, link.engine, packet, () =>
      this.authorizeAndSend(link, packet, options),
    );
  }

  /** Checks and authorizes a message now, for `release` to send later. */
  hold(
    topic: string,
    payload: unknown,
    options: PublishSettings,
  ): {message: HeldMessage; allowed?: Promise<void>} {
    const {engine} = this.linkFor(topic, options);
    const packet = this.pack({local: false, engine}, topic, payload, options);
    packet.headers = withActiveTrace(packet.headers);
    const id = `${packet.time}-${this.context.nextId()}`;
    const allowed = this.authorize(topic, options.context);
    return {message: toHeld(id, packet, options), allowed};
  }

  /** With `keepId`, subscribers see the same id however often it is sent. */
  async release(message: HeldMessage, keepId: boolean): Promise<void> {
    const {log, maxPayloadBytes, authorize} = this.context.settings;
    const {qos, retain, mandatory} = message;
    // Not its headers: a change goes without them where the engine has none.
    const options = {qos, retain, mandatory};
    const link = this.linkFor(message.topic, options);
    const packet = fromHeld(message);
    checkSize(packet.body, maxPayloadBytes);
    if (log ?? link.engine.capabilities.replay) {
      packet.id = undefined;
      if (keepId) {
        packet.headers = {...packet.headers, [OUTBOX_ID_HEADER]: message.id};
      }
    } else packet.time = timeIn(message.id) ?? packet.time;
    if (authorize) {
      // One turn for all, so that none overtakes a message that is being asked about.
      const allowed =
        message.unchecked && this.authorize(message.topic, undefined);
      const turn = this.released.then(() => allowed);
      this.released = turn.catch(ignore);
      await turn;
    }
    const send = (): Promise<void> => this.logAndSend(link, packet, options);
    return isTracing()
      ? traceSend(this.context, link.engine, packet, send)
      : send();
  }

  /** Gives the link for a topic, once sure that it can do what is asked. */
  linkFor(topic: string, options: PublishSettings): Link {
    if (topic !== this.checked) checkTopic(topic);
    this.checked = topic;
    const link = this.router.forTopic(topic);
    const {engine} = link;
    const problem = engine.refuses?.(topic);
    if (problem) throw invalidTopic('topic', topic, problem);
    // A message is worth more than its trace.
    if (options.headers && !Object.keys(options.headers).every(isTraceHeader))
      requireCapability(engine, 'headers', '"headers"');
    if (options.contentType)
      requireCapability(engine, 'headers', '"contentType"');
    if (options.retain) requireCapability(engine, 'retain', '"retain"');
    if (options.mandatory)
      requireCapability(engine, 'mandatory', '"mandatory"');
    if (options.qos !== undefined) requireCapability(engine, 'qos', '"qos"');
    return link;
  }

  pack(
    {local, engine}: Pick<Link, 'local' | 'engine'>,
    topic: string,
    payload: unknown,
    {headers, contentType}: PublishSettings,
  ): Packet {
    const {maxPayloadBytes} = this.context.settings;
    if (contentType && typeof payload !== 'string' && !isBytes(payload)) {
      const message =
        'With "contentType" the payload must be a string or bytes';
      throw pubSubError('INVALID_PAYLOAD', message);
    }
    const packet = local
      ? localPacket(topic, payload, maxPayloadBytes)
      : wirePacket(
          topic,
          payload,
          maxPayloadBytes,
          engine.capabilities.headers,
        );
    packet.time = Date.now();
    packet.headers = headers;
    if (contentType) packet.contentType = contentType;
    return packet;
  }

  /** Answers that come late keep their order within a topic. */
  authorize(topic: string, context: unknown): Promise<void> | undefined {
    const {authorize, timeout} = this.context.settings;
    if (!authorize) return undefined;
    const answer = checkAllowed(authorize, 'publish', topic, context);
    const before = this.turns.get(topic);
    if (!answer && !before) return undefined;
    const allowed = answer ? withTimeout(answer, timeout, 'authorize') : DONE;
    allowed.catch(ignore);
    const turn = before ? before.then(() => allowed) : allowed;
    const over: Promise<void> = turn.catch(ignore).then(() => {
      if (this.turns.get(topic) === over) this.turns.delete(topic);
    });
    this.turns.set(topic, over);
    return turn;
  }

  async logAndSend(
    link: Link,
    packet: Packet,
    options: SendOptions,
  ): Promise<void> {
    const {log, timeout} = this.context.settings;
    if (!log) return this.send(link, packet, options);
    const entry = this.started.then(() => log.append(plainPacket(packet)));
    packet.id = await withTimeout(entry, timeout, 'Writing to the log');
    try {
      await this.send(link, packet, options);
    } catch (cause) {
      if (!NOT_DELIVERED.includes(codeOf(cause))) throw cause;
      // Subscribers follow the log, so no code may say that none gets it.
      const message = `The message is in the log, but the engine did not take it: ${messageOf(cause)}`;
      const refused = codeOf(cause) === PubSubErrorCodes.REFUSED;
      throw pubSubError(refused ? 'PARTLY_REFUSED' : 'UNAVAILABLE', message, {
        cause,
      });
    }
  }

  private authorizeAndSend(
    link: Link,
    packet: Packet,
    options: PublishSettings,
  ): Promise<void> {
    const {authorize, log} = this.context.settings;
    if (!authorize && !log) return this.send(link, packet, options);
    this.checkRoom();
    const turn = this.authorize(packet.topic, options.context);
    if (!turn && !log) return this.send(link, packet, options);
    const sent = turn
      ? turn.then(() => this.logAndSend(link, packet, options))
      : this.logAndSend(link, packet, options);
    const forget = (): void => void this.held.delete(sent);
    this.held.add(sent);
    sent.then(forget, forget);
    return sent;
  }

  private send(
    link: Link,
    packet: Packet,
    options: SendOptions,
  ): Promise<void> {
    if (packet.headers && !link.engine.capabilities.headers) {
      packet.headers = undefined;
    }
    if (link.local && link.up) {
      void link.up.publish(packet, options);
      this.context.counters.published++;
      return DONE;
    }
    if (!link.engine.capabilities.replay) {
      packet.id ??= `${packet.time}-${this.context.nextId()}`;
    }
    const sent = link[options.replaces ? 'call' : 'send']('publish', up =>
      up.publish(packet, options),
    );
    return sent.then(this.count);
  }

  private checkRoom(): void {
    const {maxPending} = this.context.settings;
    if (this.held.size < maxPending) return;
    const message = `publish is refused: ${maxPending} others ("maxPending") wait for authorize or the log`;
    throw pubSubError('OVERFLOW', message);
  }
}
