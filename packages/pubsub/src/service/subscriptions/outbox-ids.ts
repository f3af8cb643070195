// Where there is a history, a packet's id is its place in it. A message from an
// outbox may be sent twice, so the id that subscribers see rides in a header.
import {show} from '@loopwire/core/internal';
import {timeIn} from '../../engines/stamp';
import type {History, Packet} from '../../engines/types';
import {pubSubError, PubSubErrorCodes} from '../../errors';

export const OUTBOX_ID_HEADER = 'loopwire-outbox-id';
// How far the clock that made an id may be ahead of the history's.
const SKEWS_MS = [60_000, 1000, 0];

export function visibleIdOf(packet: Packet): string {
  return packet.headers?.[OUTBOX_ID_HEADER] ?? packet.id!;
}

export function visibleHeadersOf({headers}: Packet): Record<string, string> {
  const copy = {...headers};
  if (headers?.[OUTBOX_ID_HEADER]) delete copy[OUTBOX_ID_HEADER];
  return copy;
}

export function isOutboxId(since: string | Date): since is string {
  return typeof since === 'string' && timeIn(since) !== undefined;
}

/** Gives the place of the first copy of the message with this id. */
export async function placeOf(history: History, id: string): Promise<string> {
  for (const skew of SKEWS_MS) {
    try {
      for await (const packet of history.read(new Date(timeIn(id)! - skew))) {
        if (visibleIdOf(packet) === id) return packet.id!;
      }
      break;
    } catch (error) {
      const {code} = error as {code?: unknown};
      if (code !== PubSubErrorCodes.SINCE_EXPIRED) throw error;
    }
  }
  const message = `Cannot replay since ${show(id)}: it is unknown, or from before what is kept`;
  throw pubSubError('SINCE_EXPIRED', message);
}
