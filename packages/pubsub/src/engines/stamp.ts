import type {Packet} from './types';

export const ID_HEADER = 'loopwire-id';
const TIME_HEADER = 'loopwire-time';
const MAX_TIME = 8.64e15;

/** The headers to send: the user's, and the time to the millisecond. */
export function stampedHeaders(packet: Packet): Record<string, string> {
  return {...packet.headers, [TIME_HEADER]: String(packet.time)};
}

/** Reads anybody's headers into a packet, as text. */
export function readHeaders(packet: Packet, given: object | undefined): void {
  for (const name in given) {
    const value = textOf((given as Record<string, unknown>)[name]);
    if (name === TIME_HEADER) packet.time = timeOf(value) ?? packet.time;
    else if (name === ID_HEADER) packet.id = value || packet.id;
    else if (name !== '__proto__') (packet.headers ??= {})[name] = value;
  }
}

export function timeOf(value: unknown): number | undefined {
  const time = Number(value);
  return time > 0 && time <= MAX_TIME ? time : undefined;
}

function textOf(value: unknown): string {
  if (typeof value === 'string') return value;
  if (typeof value !== 'object' || Buffer.isBuffer(value)) return String(value);
  if (Array.isArray(value) && value.every(item => typeof item === 'string')) {
    return value.join(', ');
  }
  try {
    return JSON.stringify(value);
  } catch {
    return '(unreadable)';
  }
}
