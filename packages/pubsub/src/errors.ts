import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {codeOf, driverError, show} from '@loopwire/core/internal';

/** The values of `error.code` that this package adds to core's `ErrorCodes`. */
export const PubSubErrorCodes = {
  /** A topic or filter is empty, malformed or too long. */
  INVALID_TOPIC: 'LOOPWIRE_PUBSUB_INVALID_TOPIC',
  /** A payload has no JSON form. */
  INVALID_PAYLOAD: 'LOOPWIRE_PUBSUB_INVALID_PAYLOAD',
  /** A body is larger than `maxPayloadBytes`. */
  PAYLOAD_TOO_LARGE: 'LOOPWIRE_PUBSUB_PAYLOAD_TOO_LARGE',
  /** A message that arrived cannot be read. */
  MALFORMED_MESSAGE: 'LOOPWIRE_PUBSUB_MALFORMED_MESSAGE',
  /** A payload does not fit the subscriber's `schema`. */
  SCHEMA_MISMATCH: 'LOOPWIRE_PUBSUB_SCHEMA_MISMATCH',
  /** The `authorize` option refused. */
  FORBIDDEN: 'LOOPWIRE_PUBSUB_FORBIDDEN',
  /** The broker refused the credentials. */
  AUTHENTICATION: 'LOOPWIRE_PUBSUB_AUTHENTICATION',
  /** The broker refused an operation. A message has reached nobody. */
  REFUSED: 'LOOPWIRE_PUBSUB_REFUSED',
  /** A message was refused for some subscribers. Others may have it. */
  PARTLY_REFUSED: 'LOOPWIRE_PUBSUB_PARTLY_REFUSED',
  /** Nobody took a message that was published as `mandatory`. */
  UNROUTED: 'LOOPWIRE_PUBSUB_UNROUTED',
  /** A message was handed out `maxDeliveries` times without an answer. */
  UNANSWERED: 'LOOPWIRE_PUBSUB_UNANSWERED',
  /** The broker is out of reach, or the connection broke before it answered. */
  UNAVAILABLE: 'LOOPWIRE_PUBSUB_UNAVAILABLE',
  /** A buffer or another stated bound is full. */
  OVERFLOW: 'LOOPWIRE_PUBSUB_OVERFLOW',
  /** `since` is unknown, or from before what is kept. */
  SINCE_EXPIRED: 'LOOPWIRE_PUBSUB_SINCE_EXPIRED',
  /** Messages were removed before a subscriber read them. */
  MESSAGES_LOST: 'LOOPWIRE_PUBSUB_MESSAGES_LOST',
  /** The members of a group differ in `orderBy`, so its order is not assured. */
  MEMBERS_DISAGREE: 'LOOPWIRE_PUBSUB_MEMBERS_DISAGREE',
  /** No group keeps a dead letter with this id. */
  UNKNOWN_DEAD_LETTER: 'LOOPWIRE_PUBSUB_UNKNOWN_DEAD_LETTER',
  /** The responder threw. `cause` has its message, code and status code. */
  REQUEST_FAILED: 'LOOPWIRE_PUBSUB_REQUEST_FAILED',
} as const;

export function pubSubError(
  kind: keyof typeof PubSubErrorCodes,
  message: string,
  options?: {cause?: unknown},
): LoopwireError {
  return new LoopwireError(PubSubErrorCodes[kind], message, options);
}

/** One subscription is out of reach, on a connection that otherwise works. */
export class PartialOutageError extends LoopwireError {
  constructor(message: string) {
    super(PubSubErrorCodes.UNAVAILABLE, message);
  }
}

/** Whether trying again, on another connection, may help. */
export function isTransient(error: unknown): boolean {
  const code = codeOf(error);
  return code === PubSubErrorCodes.UNAVAILABLE || code === ErrorCodes.TIMEOUT;
}

/** Turns a client library's error into `UNAVAILABLE`, and keeps one of ours. */
export function wrapError(error: unknown, message: string): LoopwireError {
  return error instanceof LoopwireError
    ? error
    : driverError(PubSubErrorCodes.UNAVAILABLE, message, error);
}

export function unroutedError(topic: string): LoopwireError {
  return pubSubError('UNROUTED', `Nobody took the message on ${show(topic)}`);
}

export function groupGoneError(group: string): LoopwireError {
  const message = `The group ${show(group)} is gone, so the dead letter stays: subscribe a member first`;
  return pubSubError('UNROUTED', message);
}

export function closedError(): LoopwireError {
  return new LoopwireError(ErrorCodes.CLOSED, 'The pubsub service is closed');
}

/** Drops a rejection that has been reported elsewhere, or does not matter. */
export function ignore(): void {}
