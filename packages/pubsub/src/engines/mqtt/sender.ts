import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Deadline} from '@loopwire/core/async';
import {driverError} from '@loopwire/core/internal';
import type {IClientPublishOptions, MqttClient, Packet as Frame} from 'mqtt';
import {PubSubErrorCodes, unroutedError} from '../../errors';
import {Fifo} from '../../fifo';
import type {Packet, SendOptions, ServiceHost} from '../types';
import {isRefusal, Limits} from './limits';
import {propertiesOf} from './packets';

// Leave some of the 65,535 packet identifiers for subscribing.
const MAX_IN_FLIGHT = 50_000;
// MQTT 5, 3.4.2.1 and 3.5.2.1.
const NO_MATCHING_SUBSCRIBERS = 16;
const REFUSAL = 'The MQTT broker refused the message';

/** Publishes in order, within what the broker allows. */
export class Sender {
  /** MQTT 5, 4.9: how many more publishes may be unacknowledged. */
  private quota: number;
  /** Publishes that wait for quota. The service's `maxPending` bounds them. */
  private readonly waiting = new Fifo<() => void>();
  /** The reason codes, other than success, of the publishes in flight. */
  private readonly reasons = new Map<number, number>();
  private stall?: Deadline;
  private wasAnswered = false;
  private blocked = false;

  constructor(
    private readonly client: MqttClient,
    private readonly limits: Limits,
    private readonly host: ServiceHost,
  ) {
    this.quota = Math.min(limits.receiveMaximum, MAX_IN_FLIGHT);
    // Watch the packets, as the callback of `publish` gets no reason code.
    const onPacket = (frame: Frame): void => {
      if (frame.cmd !== 'puback' && frame.cmd !== 'pubrec') return;
      const {messageId, reasonCode} = frame;
      if (reasonCode) this.reasons.set(messageId!, reasonCode);
      else if (this.reasons.size > 0) this.reasons.delete(messageId!);
    };
    this.watchForStall();
    client.on('packetreceive', onPacket);
    host.signal.addEventListener('abort', () => {
      client.off('packetreceive', onPacket);
      this.stall?.cancel();
      this.waiting.clear();
    });
  }

  /** Sends one of the user's messages, and counts it if nobody takes it. */
  publish(packet: Packet, options: SendOptions): Promise<void> {
    const {topic} = packet;
    if (options.mandatory && this.limits.qos(options.qos) === 0) {
      const message =
        '"mandatory" needs QoS 1 or 2, as a broker does not answer at QoS 0';
      throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
    }
    return this.send(topic, packet, options).then(taken => {
      // A retained message is not unrouted: it waits for a later subscriber.
      if (taken || options.retain) return;
      this.host.count('unrouted', 1);
      if (options.mandatory) throw unroutedError(topic);
    });
  }

  /** Resolves to false if the broker says that no subscription matches. */
  send(topic: string, packet: Packet, given: SendOptions): Promise<boolean> {
    const {client, limits} = this;
    return new Promise((resolve, reject) => {
      const options: IClientPublishOptions = {
        qos: limits.qos(given.qos),
        retain: given.retain ?? false,
      };
      if (limits.v5) options.properties = propertiesOf(packet, given.ttl);
      limits.checkPublish(topic, packet.body, options);
      const send = (): void => {
        this.quota--;
        client.publish(topic, packet.body, options, (error, frame) => {
          const reason = this.finish(frame?.messageId);
          if (!error) resolve(reason !== NO_MATCHING_SUBSCRIBERS);
          else if (!isRefusal(reason)) reject(error);
          else reject(driverError(PubSubErrorCodes.REFUSED, REFUSAL, error));
        });
      };
      if (this.quota > 0 && this.waiting.length === 0) send();
      else this.waiting.push(send);
    });
  }

  /** Frees an answered publish's quota, and gives its reason code. */
  private finish(messageId = 0): number {
    const reason = this.reasons.get(messageId) ?? 0;
    if (reason) this.reasons.delete(messageId);
    this.quota++;
    this.wasAnswered = true;
    if (this.blocked) {
      this.blocked = false;
      this.host.blocked();
      this.watchForStall();
    }
    if (this.waiting.length > 0) queueMicrotask(this.sendWaiting);
    return reason;
  }

  private readonly sendWaiting = (): void => {
    while (this.quota > 0 && this.waiting.length > 0) this.waiting.shift()!();
  };

  /** A broker may answer pings, and yet acknowledge nothing. */
  private watchForStall(): void {
    const {host} = this;
    if (host.signal.aborted) return;
    const block = (): void => {
      this.blocked = true;
      host.blocked(
        'its Receive Maximum is reached, and it acknowledges nothing',
      );
    };
    const hasProgressed = (): boolean => {
      const {wasAnswered} = this;
      this.wasAnswered = false;
      return wasAnswered || this.quota > 0;
    };
    this.stall = new Deadline(host.heartbeat, block, {hasProgressed});
  }
}
