// Carries a message's id and time in headers, where a broker has no field for them.
import type {Packet} from './types';

export const ID_HEADER = 'loopwire-id';
/** On a copy of a message: the unanswered deliveries of its original. */
export const DELIVERIES_HEADER = 'loopwire-deliveries';
const TIME_HEADER = 'loopwire-time';
const MAX_TIME = 8.64e15;

const TIMED_ID = /^\d{13}-[\da-f]{18}-\d+$/;

/** The service's ids begin with the time, which saves a header. */
export function timeIn(id: string | undefined): number | undefined {
  return id && TIMED_ID.test(id) ? Number(id.slice(0, 13)) : undefined;
}

/** The headers to send: the user's, and the time unless the id holds it. */
export function stampedHeaders({id, time, headers}: Packet): Packet['headers'] {
  if (!id || timeIn(id) === time) return headers;
  return {...headers, [TIME_HEADER]: String(time)};
}

/** Copies any publisher's headers into a packet, with each value as text. */
export function readHeaders(packet: Packet, given: object | undefined): void {
  for (const name in given) {
    const value = textOf((given as Record<string, unknown>)[name]);
    if (name === TIME_HEADER) packet.time = timeOf(value) ?? packet.time;
    else if (name === ID_HEADER) packet.id = value || packet.id;
    else if (name !== '__proto__' && name !== DELIVERIES_HEADER) {
      (packet.headers ??= {})[name] = value;
    }
  }
  packet.time = timeIn(packet.id) ?? packet.time;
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
