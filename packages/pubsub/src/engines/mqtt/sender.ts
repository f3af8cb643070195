import {driverError} from '@loopwire/core/internal';
import type {IClientPublishOptions, MqttClient, Packet as Frame} from 'mqtt';
import {PubSubErrorCodes} from '../../errors';
import {Fifo} from '../../fifo';
import type {Packet, SendOptions, ServiceHost} from '../types';
import type {Limits} from './limits';
import {propertiesOf} from './packets';

// Leaves some packet identifiers for subscribing.
const MAX_IN_FLIGHT = 50_000;
// MQTT 5, 3.4.2.1 and 3.5.2.1.
const NO_MATCHING_SUBSCRIBERS = 16;
const FIRST_REFUSAL = 128;

/** Publishes in order, within what the broker allows. */
export class Sender {
  /** MQTT 5, 4.9: how many more publishes may be unacknowledged. */
  private quota: number;
  /** Bounded by the service's `maxPending`. */
  private readonly waiting = new Fifo<() => void>();
  /** The reason codes, other than success, of the publishes in flight. */
  private readonly reasons = new Map<number, number>();
  private stalled = false;
  private blocked = false;

  constructor(
    private readonly client: MqttClient,
    private readonly limits: Limits,
    private readonly host: ServiceHost,
  ) {
    this.quota = Math.min(limits.receiveMaximum, MAX_IN_FLIGHT);
    // The callback of `publish` is not told of them.
    const onPacket = (frame: Frame): void => {
      if (frame.cmd !== 'puback' && frame.cmd !== 'pubrec') return;
      if (frame.reasonCode)
        this.reasons.set(frame.messageId!, frame.reasonCode);
      else if (this.reasons.size > 0) this.reasons.delete(frame.messageId!);
    };
    const timer = setInterval(() => this.checkProgress(), host.heartbeat);
    client.on('packetreceive', onPacket);
    host.signal.addEventListener('abort', () => {
      client.off('packetreceive', onPacket);
      clearInterval(timer);
      this.waiting.clear();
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
          else reject(reason >= FIRST_REFUSAL ? refusal(error) : error);
        });
      };
      if (this.quota > 0 && this.waiting.length === 0) send();
      else this.waiting.push(send);
    });
  }

  /** Gives the reason code. */
  private finish(messageId = 0): number {
    const reason = this.reasons.get(messageId) ?? 0;
    if (reason) this.reasons.delete(messageId);
    this.quota++;
    if (this.blocked) this.host.blocked();
    this.stalled = this.blocked = false;
    if (this.waiting.length > 0) queueMicrotask(this.sendWaiting);
    return reason;
  }

  private readonly sendWaiting = (): void => {
    while (this.quota > 0 && this.waiting.length > 0) this.waiting.shift()!();
  };

  /** A broker may answer pings, and yet acknowledge nothing. */
  private checkProgress(): void {
    if (this.stalled && !this.blocked) {
      this.blocked = true;
      this.host.blocked(
        'its Receive Maximum is reached, and it acknowledges nothing',
      );
    }
    this.stalled = this.quota === 0;
  }
}

function refusal(error: Error): Error {
  const message = 'The MQTT broker refused the message';
  return driverError(PubSubErrorCodes.REFUSED, message, error);
}
