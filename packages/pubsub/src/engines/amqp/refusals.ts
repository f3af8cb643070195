import {codeOf, driverError, messageOf} from '@loopwire/core/internal';
import {PartialOutageError, PubSubErrorCodes} from '../../errors';

export const ACCESS_REFUSED = 403;
export const NOT_FOUND = 404;
export const RESOURCE_LOCKED = 405;
export const PRECONDITION_FAILED = 406;
const REFUSALS: unknown[] = [ACCESS_REFUSED, PRECONDITION_FAILED];

/** The broker refuses an operation for good by closing its channel with one of these codes. */
export function isRefusal(error: unknown): boolean {
  return REFUSALS.includes(codeOf(error));
}

/** A queue or a channel is taken for now, and a new connection would not free it. */
function isInUse(error: unknown): boolean {
  return (
    codeOf(error) === RESOURCE_LOCKED ||
    messageOf(error) === 'No channels left to allocate'
  );
}

/** Turns a refusal into `REFUSED`, which tells the service not to retry. */
export function explain(error: unknown): unknown {
  if (isInUse(error)) {
    const message = `The AMQP broker cannot do that now: ${messageOf(error)}`;
    return new PartialOutageError(message);
  }
  return isRefusal(error)
    ? driverError(PubSubErrorCodes.REFUSED, 'The AMQP broker refused', error)
    : error;
}

/** Only the text of a 404 says what is missing, and that it is not just out of reach. */
export function isMissing(what: 'exchange' | 'queue', error: unknown): boolean {
  return (
    codeOf(error) === NOT_FOUND && messageOf(error).includes(`- no ${what} `)
  );
}

/** RabbitMQ's `consumer_timeout`: a delivery was held for too long. */
export function isAckTimeout(error: unknown): boolean {
  return /delivery acknowledgement .* timed out/.test(messageOf(error));
}
