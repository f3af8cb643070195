import {redact, show} from './redact';

/** Codes that every package uses. A package adds its own beside them. */
export const ErrorCodes = {
  /** An option or a decorator argument is unknown or has a bad value. */
  INVALID_OPTION: 'LOOPWIRE_INVALID_OPTION',
  /** An argument of a call has a bad value. */
  INVALID_ARGUMENT: 'LOOPWIRE_INVALID_ARGUMENT',
  /** A value is not a `Duration`. */
  INVALID_DURATION: 'LOOPWIRE_INVALID_DURATION',
  /** A template or runtime expression cannot be parsed. */
  EXPRESSION_SYNTAX: 'LOOPWIRE_EXPRESSION_SYNTAX',
  /** A runtime expression found nothing. */
  EXPRESSION_UNRESOLVED: 'LOOPWIRE_EXPRESSION_UNRESOLVED',
  /** A runtime expression found a value that cannot stand in its place. */
  EXPRESSION_UNSAFE: 'LOOPWIRE_EXPRESSION_UNSAFE',
  /** The client library for a server is not installed. */
  MISSING_DRIVER: 'LOOPWIRE_MISSING_DRIVER',
  /** The back end lacks the capability that was asked for. */
  UNSUPPORTED: 'LOOPWIRE_UNSUPPORTED',
  /** A time limit has passed. */
  TIMEOUT: 'LOOPWIRE_TIMEOUT',
  /** The service is closed. */
  CLOSED: 'LOOPWIRE_CLOSED',
} as const;

/** An error of Loopwire's own. Match on `code`: messages may be reworded. */
export class LoopwireError extends Error {
  constructor(
    /** One of `ErrorCodes`, or of a package's own codes. */
    readonly code: string,
    message: string,
    options?: {cause?: unknown},
  ) {
    super(redact(message), options);
    // A browser's bundle is minified, and this class has another name there.
    this.name =
      new.target === LoopwireError ? 'LoopwireError' : new.target.name;
  }
}

export function codeOf(error: unknown): unknown {
  return (error as {code?: unknown} | undefined)?.code;
}

export function messageOf(error: unknown): string {
  // A refused connection to a name with several addresses has no message.
  if (error instanceof AggregateError && !error.message) {
    return error.errors.map(messageOf).join('; ');
  }
  try {
    return String(error instanceof Error ? error.message : error);
  } catch {
    // Anything can be thrown, even an object that has no `toString`.
    return show(error);
  }
}

/**
 * Wraps a client library's error. Such errors can hold the command that failed,
 * password included, so only the name, code, message and stack are kept.
 */
export function driverError(
  code: string,
  message: string,
  error: unknown,
): LoopwireError {
  const cause = new Error(redact(messageOf(error)));
  if (error instanceof Error) {
    cause.name = error.name;
    cause.stack = redact(error.stack ?? cause.message);
    if ('code' in error) Object.assign(cause, {code: error.code});
  }
  return new LoopwireError(code, `${message}: ${cause.message}`, {cause});
}
