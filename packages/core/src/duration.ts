import ms from 'ms';
import {ErrorCodes, LoopwireError} from './errors';
import {show} from './redact';
import {commaHint, toAscii, unquote} from './setting-text';

/** Seconds as a number or as digits, or text with a unit such as `'5 mins'`. */
export type Duration = number | string;

const SECONDS = /^(?:\d+|\d*\.\d+)$/;
// This is the longest text that `ms` reads.
const MAX_LENGTH = 100;

/** Gives a duration in milliseconds, or throws `LOOPWIRE_INVALID_DURATION`. */
export function parseDuration(duration: Duration): number {
  const millis = toMillis(duration);
  if (millis === undefined) {
    throw new LoopwireError(
      ErrorCodes.INVALID_DURATION,
      `${show(duration)} is not a duration: give a number of seconds, or text with a unit such as '250ms' or '5 mins'${commaHint(duration)}`,
    );
  }
  return millis;
}

/** Works as `parseDuration`, but gives `undefined` for a bad value. */
export function toMillis(duration: unknown): number | undefined {
  let millis: number | undefined;
  if (typeof duration === 'number') {
    millis = duration * 1000;
  } else if (typeof duration === 'string' && duration.length <= MAX_LENGTH) {
    const text = toAscii(unquote(duration)).replace(/\s+/g, ' ');
    if (SECONDS.test(text)) millis = Number(text) * 1000;
    else if (/^[\d.].*[a-z]$/i.test(text)) millis = ms(text as ms.StringValue);
  }
  if (millis === undefined) return undefined;
  if (!(millis >= 0 && millis <= Number.MAX_SAFE_INTEGER)) return undefined;
  // Zero often means "no limit", so a tiny duration must not round to it.
  return millis === 0 ? 0 : Math.max(1, Math.round(millis));
}
