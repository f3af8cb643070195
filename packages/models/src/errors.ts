import {LoopwireError} from '@loopwire/core';
import {PubSubErrorCodes} from '@loopwire/pubsub';

/** The `code`s of this package's errors, beside core's `ErrorCodes`. */
export const ModelsErrorCodes = {
  /** The broker did not take a change. It will be tried again. */
  PUBLISH_FAILED: 'LOOPWIRE_MODELS_PUBLISH_FAILED',
  /** Changes were committed, and will never be published. */
  CHANGES_LOST: 'LOOPWIRE_MODELS_CHANGES_LOST',
  /** A record could not be read after its write; its change has only the id. */
  READ_FAILED: 'LOOPWIRE_MODELS_READ_FAILED',
  /** The cache was not invalidated after a write. */
  INVALIDATION_FAILED: 'LOOPWIRE_MODELS_INVALIDATION_FAILED',
  /** A transaction would change more records than `maxTransactionChanges`. */
  TRANSACTION_TOO_LARGE: 'LOOPWIRE_MODELS_TRANSACTION_TOO_LARGE',
  /** Work has outlived its transaction, or the `@transactional` method that started it. */
  TRANSACTION_ENDED: 'LOOPWIRE_MODELS_TRANSACTION_ENDED',
  /** A method returned, but a part of its transaction had failed. */
  ROLLED_BACK: 'LOOPWIRE_MODELS_ROLLED_BACK',
  /** 409: another transaction was writing to the same record, so this one was rolled back. */
  WRITE_CONFLICT: 'LOOPWIRE_MODELS_WRITE_CONFLICT',
  /** The outbox's tables are missing, or are those of a later release. */
  OUTBOX_TABLES: 'LOOPWIRE_MODELS_OUTBOX_TABLES',
  /** A row of the outbox was refused for good, and is set aside. */
  ROW_REFUSED: 'LOOPWIRE_MODELS_ROW_REFUSED',
  /** No row that is set aside has this id. */
  NOT_REFUSED: 'LOOPWIRE_MODELS_NOT_REFUSED',
  /** 400: a request cannot be read, or disagrees with its topic. */
  BAD_REQUEST: 'LOOPWIRE_MODELS_BAD_REQUEST',
  /** 400: a filter is malformed, or names an unknown or hidden property. */
  INVALID_FILTER: 'LOOPWIRE_MODELS_INVALID_FILTER',
  /** 401: the token is missing, or `authenticate` refused it. */
  UNAUTHENTICATED: 'LOOPWIRE_MODELS_UNAUTHENTICATED',
  /** 403: `authorize` refused the call, or an included model is not exposed. */
  FORBIDDEN: 'LOOPWIRE_MODELS_FORBIDDEN',
  /** 404: the model is not in `expose`. */
  UNKNOWN_MODEL: 'LOOPWIRE_MODELS_UNKNOWN_MODEL',
  /** 405: the method does not exist, or is not in `expose`. */
  UNKNOWN_METHOD: 'LOOPWIRE_MODELS_UNKNOWN_METHOD',
  /** 413: the result is larger than one message may be. */
  REPLY_TOO_LARGE: 'LOOPWIRE_MODELS_REPLY_TOO_LARGE',
  /** 502: what answered does not speak the wire format. */
  BAD_REPLY: 'LOOPWIRE_MODELS_BAD_REPLY',
} as const;

type Kind = keyof typeof ModelsErrorCodes;

const STATUS = new Map<Kind, number>([
  ['BAD_REQUEST', 400],
  ['INVALID_FILTER', 400],
  ['UNAUTHENTICATED', 401],
  ['FORBIDDEN', 403],
  ['UNKNOWN_MODEL', 404],
  ['UNKNOWN_METHOD', 405],
  ['WRITE_CONFLICT', 409],
  ['REPLY_TOO_LARGE', 413],
  ['BAD_REPLY', 502],
]);

export function modelsError(
  kind: Kind,
  message: string,
  cause?: unknown,
): LoopwireError {
  const options = cause === undefined ? undefined : {cause};
  const error = new LoopwireError(ModelsErrorCodes[kind], message, options);
  const statusCode = STATUS.get(kind);
  return statusCode ? Object.assign(error, {statusCode}) : error;
}

/**
 * The codes of a message that is known to fail in the same way if it is sent again.
 * Any other error may pass, and so leads to another attempt.
 */
export const REFUSALS = [
  PubSubErrorCodes.FORBIDDEN,
  PubSubErrorCodes.INVALID_PAYLOAD,
  PubSubErrorCodes.INVALID_TOPIC,
  PubSubErrorCodes.PARTLY_REFUSED,
  PubSubErrorCodes.PAYLOAD_TOO_LARGE,
  PubSubErrorCodes.REFUSED,
];
