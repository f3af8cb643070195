// The only file that uses private members of MQTT.js, or of its sockets.
import {
  unexpectedMember,
  warnOfUnexpectedMember,
} from '@loopwire/core/internal';
import type {IClientSubscribeOptions, IConnackPacket, MqttClient} from 'mqtt';
import type {Socket} from 'node:net';

function readObject<T>(client: MqttClient, value: unknown, name: string): T {
  if (typeof value === 'object' && value !== null) return value as T;
  throw unexpectedMember({
    library: 'mqtt',
    member: `MqttClient.${name}`,
    consequence: 'the MQTT engine cannot use this client',
    instance: client,
  });
}

/** A borrowed client has had its CONNACK before we could listen for it. */
export function connackOf(client: MqttClient): IConnackPacket {
  return readObject(client, client['connackPacket'], 'connackPacket');
}

type SubscriptionRecords = Record<string, IClientSubscribeOptions>;

/** Gives the client's subscriptions. It records them only if it resubscribes. */
export function subscriptionsOf(client: MqttClient): SubscriptionRecords {
  return readObject(client, client['_resubscribeTopics'], '_resubscribeTopics');
}

const MAX_JOINED_BYTES = 256 * 1024;
const MAX_BYTES_PER_CHARACTER = 3;
// Streams give a Buffer this encoding, though Node's types leave it out.
const BYTES = 'buffer' as BufferEncoding;

/**
 * MQTT.js writes a message in over a dozen pieces, most of one or two bytes.
 * Copying them into one buffer is cheaper. Use this only on our own sockets.
 */
export function joinWrites(socket: Socket): void {
  const writeEach = socket._writev?.bind(socket);
  if (!writeEach) {
    const consequence = 'writes to the MQTT broker are not joined';
    const member = 'Socket._writev';
    return warnOfUnexpectedMember({library: 'node', member, consequence});
  }
  socket._writev = (pieces, done) => {
    let most = 0;
    for (const {chunk} of pieces) {
      const text = typeof chunk === 'string';
      most += text ? chunk.length * MAX_BYTES_PER_CHARACTER : chunk.length;
    }
    if (most > MAX_JOINED_BYTES) return writeEach(pieces, done);
    const joined = Buffer.allocUnsafe(most);
    let end = 0;
    for (const {chunk} of pieces) {
      if (typeof chunk === 'string') {
        end += joined.write(chunk, end);
      } else if (chunk.length <= 2) {
        for (let i = 0; i < chunk.length;) joined[end++] = chunk[i++];
      } else {
        joined.set(chunk, end);
        end += chunk.length;
      }
    }
    writeEach([{chunk: joined.subarray(0, end), encoding: BYTES}], done);
  };
}
