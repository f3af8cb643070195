import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import type {IClientPublishOptions, IConnackPacket, MqttClient} from 'mqtt';
import {pubSubError} from '../../errors';
import type {QoS} from '../types';
import {publishSize, subscribeSize} from './packets';

export function lacking(use: string, feature: string): LoopwireError {
  const message = `${use} needs ${feature}, which this MQTT broker lacks`;
  return new LoopwireError(ErrorCodes.UNSUPPORTED, message);
}

/**
 * What a broker has declared in its CONNACK (MQTT 5, 3.2.2.3). It disconnects
 * a client that goes beyond it.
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
  readonly shares: boolean;
  /** Seconds within which it wants to hear from us. */
  readonly keepAlive?: number;
  /** What our reply address is to open with. */
  readonly responseInformation?: string;

  constructor(client: MqttClient) {
    // A borrowed client has had its CONNACK before we could listen.
    const connack: IConnackPacket | undefined = Reflect.get(
      client,
      'connackPacket',
    );
    const declared = connack?.properties ?? {};
    this.v5 = client.options.protocolVersion === 5;
    this.maxQoS = (declared.maximumQoS ?? 2) as QoS;
    this.maxPacketSize = declared.maximumPacketSize ?? Infinity;
    this.receiveMaximum = declared.receiveMaximum ?? Infinity;
    this.retain = declared.retainAvailable !== false;
    this.wildcards = declared.wildcardSubscriptionAvailable !== false;
    this.identifiers =
      this.v5 && declared.subscriptionIdentifiersAvailable !== false;
    this.shares = this.v5 && declared.sharedSubscriptionAvailable !== false;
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
      throw lacking('"retain"', 'retained messages');
    }
    if (this.maxPacketSize === Infinity) return;
    this.checkSize('the message', publishSize(topic, body, options));
  }

  /** `filter` may be that of a shared subscription. */
  checkFilter(filter: string): void {
    if (!this.wildcards && /[+#]/.test(filter)) {
      throw lacking(`The filter ${show(filter)}`, 'wildcard subscriptions');
    }
    this.checkSize(`the filter ${show(filter)}`, subscribeSize(filter));
  }

  private checkSize(what: string, size: number): void {
    if (size <= this.maxPacketSize) return;
    const message = `The MQTT broker refuses ${what}: its packet has ${size} bytes, and the most is ${this.maxPacketSize}`;
    throw pubSubError('REFUSED', message);
  }
}
