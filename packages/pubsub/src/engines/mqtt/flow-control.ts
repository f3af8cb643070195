import {Deadline} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import type {MqttClient} from 'mqtt';
import type {Socket} from 'node:net';
import {pubSubError} from '../../errors';
import {MAX_BACKLOG} from '../local-group';
import {batchWrites} from '../sockets';
import type {EngineHost, GroupSpec} from '../types';

const READ_AHEAD_WINDOW = 1000;
/** This leaves room for ten windows, because a broker may overrun one. */
export const MAX_IN_MEMORY = MAX_BACKLOG + 10 * READ_AHEAD_WINDOW;

const PUBACK = 0x40;
// MQTT.js sends no PUBACK for a message that `handleMessage` fails, and goes on.
const WITHHELD = new Error('The acknowledgement is withheld');

/** The Receive Maximum of a member's connection. */
export function windowFor({readAhead, prefetch}: GroupSpec): number {
  return readAhead ? READ_AHEAD_WINDOW : prefetch;
}

/**
 * Slows the broker down for a group member that has a client of its own.
 *
 * It withholds PUBACKs, so that the broker stops at the client's Receive Maximum
 * (MQTT 5, 4.9). PUBACKs must keep their order (4.6), and one slow handler must
 * not hold up the rest, so any message that is done releases the next PUBACK.
 *
 * A broker silently drops what outgrows its queue. So unless the user has chosen
 * `prefetch`, nothing is withheld until `MAX_BACKLOG` messages wait in memory.
 */
export class FlowControl {
  private readonly window: number;
  /** The packet identifiers whose PUBACKs are withheld, 65,535 at most. */
  private readonly withheld: number[] = [];
  private maxWithheld = 0;
  /**
   * Whether the broker has sent more than the window. Mosquitto 2.0.11 answers
   * a PUBACK with one message for each place from that one to the window's end.
   * It does not mind their order, so we then acknowledge the last place.
   */
  private overrun = false;
  private warning?: Deadline;
  private warned = false;

  constructor(
    private readonly client: MqttClient,
    private readonly spec: GroupSpec,
    private readonly host: EngineHost,
  ) {
    this.window = windowFor(spec);
    client.handleMessage = (message, done) => {
      if (message.qos !== 1) return done();
      this.withheld.push(message.messageId!);
      if (this.withheld.length > this.window) this.overrun = true;
      this.acknowledge();
      done(WITHHELD);
    };
  }

  /** Whether the broker may be holding messages back. */
  get isFull(): boolean {
    return this.withheld.length >= this.window;
  }

  /** Takes the number of messages that have arrived and are not yet handled. */
  update(unfinished: number): void {
    const {readAhead, prefetch} = this.spec;
    this.maxWithheld = Math.max(unfinished - (readAhead ? MAX_BACKLOG : 0), 0);
    this.acknowledge();
    if (this.warned) return;
    if (this.maxWithheld === 0) this.cancelWarning();
    else if (readAhead) this.warn(`is ${MAX_BACKLOG} messages behind`);
    else if (this.maxWithheld >= prefetch) {
      this.warning ??= new Deadline(
        this.host.heartbeat,
        () => this.warn('stays behind by its whole "prefetch"'),
        {unref: true},
      );
    }
  }

  cancelWarning(): void {
    this.warning?.cancel();
    this.warning = undefined;
  }

  private acknowledge(): void {
    const {withheld, window} = this;
    const socket = this.client.stream as Socket;
    while (withheld.length > this.maxWithheld && socket.writable) {
      const place = this.overrun ? Math.min(withheld.length, window) - 1 : 0;
      const id = place === 0 ? withheld.shift()! : withheld.splice(place, 1)[0];
      batchWrites(socket);
      socket.write(Buffer.from([PUBACK, 2, id >> 8, id & 0xff]));
    }
  }

  private warn(problem: string): void {
    this.warned = true;
    const message = `A member of the group ${show(this.spec.group)} ${problem}. The broker holds the rest, and drops what exceeds its queue limit ("max_queued_messages" in Mosquitto)`;
    this.host.report(pubSubError('OVERFLOW', message));
  }
}
