import {LoopwireError} from '@loopwire/core';

/** Codes of this package's errors, beside core's `ErrorCodes`. */
export const CallbackErrorCodes = {
  /** The URL or topic is malformed. */
  INVALID_TARGET: 'LOOPWIRE_CALLBACK_INVALID_TARGET',
  /** The destination is not public, and `allow` does not list it. */
  FORBIDDEN_TARGET: 'LOOPWIRE_CALLBACK_FORBIDDEN_TARGET',
  /** The payload is over `maxPayloadBytes`, or cannot be read or written. */
  INVALID_PAYLOAD: 'LOOPWIRE_CALLBACK_INVALID_PAYLOAD',
  /** An attempt had an answer other than 2xx. */
  REJECTED: 'LOOPWIRE_CALLBACK_REJECTED',
  /** An attempt had no answer. */
  ATTEMPT_FAILED: 'LOOPWIRE_CALLBACK_ATTEMPT_FAILED',
  /** A topic callback has no publish action to go to. */
  NO_PUBLISHER: 'LOOPWIRE_CALLBACK_NO_PUBLISHER',
  /** A delivery's last attempt failed. */
  DEAD: 'LOOPWIRE_CALLBACK_DEAD',
  /** `maxPending` or `maxBytes` is reached, and a delivery was refused. */
  QUEUE_FULL: 'LOOPWIRE_CALLBACK_QUEUE_FULL',
  /** The queue's server is out of reach, or refused a command. */
  QUEUE_UNAVAILABLE: 'LOOPWIRE_CALLBACK_QUEUE_UNAVAILABLE',
  /** The queue holds something that this version cannot read. */
  UNREADABLE: 'LOOPWIRE_CALLBACK_UNREADABLE',
  /**
   * The service closed with unfinished deliveries in memory. Only those in the
   * detail's `unconfirmed` may have got through.
   */
  UNDELIVERED: 'LOOPWIRE_CALLBACK_UNDELIVERED',
  /** `redeliver` was given an id that no dead delivery has. */
  NOT_DEAD: 'LOOPWIRE_CALLBACK_NOT_DEAD',
  /** The warning that webhooks go out unsigned. */
  UNSIGNED: 'LOOPWIRE_CALLBACK_UNSIGNED',
  /** The warning of a secret that Standard Webhooks libraries would refuse. */
  NONSTANDARD_SECRET: 'LOOPWIRE_CALLBACK_NONSTANDARD_SECRET',
  /** `verifyWebhook` refused a request. */
  INVALID_SIGNATURE: 'LOOPWIRE_CALLBACK_INVALID_SIGNATURE',
} as const;

export function callbackError(
  kind: keyof typeof CallbackErrorCodes,
  message: string,
  options?: {cause: unknown},
): LoopwireError {
  return new LoopwireError(CallbackErrorCodes[kind], message, options);
}
