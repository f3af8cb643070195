import {LoopwireError} from '@loopwire/core';
import {messageOf} from '@loopwire/core/internal';
import {CallbackErrorCodes} from '../errors';

/**
 * Decodes a `Buffer` to text, and for `'object'` parses text as JSON. Any other
 * result is given as it is.
 */
export function resolvePayload(
  name: string,
  result: unknown,
  type: 'string' | 'object' = 'object',
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
): any {
  const value = Buffer.isBuffer(result) ? result.toString() : result;
  if (type === 'string' || typeof value !== 'string') return value;
  try {
    return JSON.parse(value.trim());
  } catch (cause) {
    throw new LoopwireError(
      CallbackErrorCodes.INVALID_PAYLOAD,
      `The payload of the callback "${name}" is not JSON: ${messageOf(cause)}`,
      {cause},
    );
  }
}
