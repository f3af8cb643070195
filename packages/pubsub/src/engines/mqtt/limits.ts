import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import type {IClientPublishOptions, MqttClient} from 'mqtt';
import {pubSubError} from '../../errors';
import type {QoS} from '../types';
import {publishSize, subscribeSize} from './packets';
import {connackOf} from './private-members';

/**
 * The reason codes with which a broker would answer the same packet again (MQTT 5,
 * 2.4). Any other may pass, such as "Quota exceeded" or "Unspecified error".
 */
const REFUSALS = [
  135, // Not authorized
  143, // Topic Filter invalid
  144, // Topic Name invalid
  149, // Packet too large
  153, // Payload format invalid
  154, // Retain not supported
  155, // QoS not supported
  158, // Shared Subscriptions not supported
  161, // Subscription Identifiers not supported
  162, // Wildcard Subscriptions not supported
];

export function isRefusal(reasonCode: unknown): boolean {
  return REFUSALS.includes(reasonCode as number);
}

export function missingFeature(use: string, feature: string): LoopwireError {
  const message = `${use} needs ${feature}, which this MQTT broker lacks`;
  return new LoopwireError(ErrorCodes.UNSUPPORTED, message);
}

/**
 * The limits that a broker has declared in its CONNACK (MQTT 5, 3.2.2.3). We
 * check them first, because it disconnects a client that goes beyond one.
 */
export class Limits {
  readonly v5: boolean;
  readonly maxQoS: QoS;
  readonly maxPacketSize: number;
  /** How many publishes may be unacknowledged. */
  readonly receiveMaximum: number;
  readonly retain: boolean;
  readonly wildcards: boolean;
  readonly identifiers: boolean;
  readonly sharedSubscriptions: boolean;
  /** The broker wants a packet from us within this many seconds. */
  readonly keepAlive?: number;
  /** The prefix that the broker wants on our reply address. */
  readonly responseInformation?: string;

  constructor(client: MqttClient) {
    this.v5 = client.options.protocolVersion === 5;
    const declared = (this.v5 ? connackOf(client).properties : undefined) ?? {};
    this.maxQoS = (declared.maximumQoS ?? 2) as QoS;
    this.maxPacketSize = declared.maximumPacketSize ?? Infinity;
    this.receiveMaximum = declared.receiveMaximum ?? Infinity;
    this.retain = declared.retainAvailable !== false;
    this.wildcards = declared.wildcardSubscriptionAvailable !== false;
    this.identifiers =
      this.v5 && declared.subscriptionIdentifiersAvailable !== false;
    this.sharedSubscriptions =
      this.v5 && declared.sharedSubscriptionAvailable !== false;
    this.keepAlive = declared.serverKeepAlive;
    this.responseInformation = declared.responseInformation;
  }

  /** Gives the QoS that is asked for, or by default 1 if the broker has it. */
  qos(asked: QoS | undefined): QoS {
    if (asked === undefined) return this.maxQoS === 0 ? 0 : 1;
    if (asked <= this.maxQoS) return asked;
    const message = `The MQTT broker refuses QoS ${asked}: its highest is ${this.maxQoS}`;
    throw pubSubError('REFUSED', message);
  }

  checkPublish(
    topic: string,
    body: Buffer | string,
    options: IClientPublishOptions,
  ): void {
    if (options.retain && !this.retain) {
      throw missingFeature('"retain"', 'retained messages');
    }
    if (this.maxPacketSize === Infinity) return;
    this.checkSize('the message', publishSize(topic, body, options));
  }

  /** `filter` may start with `$share/`. */
  checkFilter(filter: string): void {
    if (!this.wildcards && /[+#]/.test(filter)) {
      throw missingFeature(
        `The filter ${show(filter)}`,
        'wildcard subscriptions',
      );
    }
    this.checkSize(`the filter ${show(filter)}`, subscribeSize(filter));
  }

  private checkSize(what: string, size: number): void {
    if (size <= this.maxPacketSize) return;
    const message = `The MQTT broker refuses ${what}: its packet has ${size} bytes, and the most is ${this.maxPacketSize}`;
    throw pubSubError('REFUSED', message);
  }
}
