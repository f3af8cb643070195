import {EntityNotFoundError} from '@loopback/repository';
import {ErrorCodes} from '@loopwire/core';
import {PubSubErrorCodes} from '@loopwire/pubsub';
import {codeOf} from '@loopwire/core/internal';
import {ENTITY_NOT_FOUND} from '../backend/replies';
import {modelsError} from '../errors';
import {isPlain, WireError, WireRequest} from '../wire';

const STATUS = new Map<unknown, number>([
  [ErrorCodes.TIMEOUT, 504],
  [ErrorCodes.CLOSED, 503],
  [PubSubErrorCodes.UNAVAILABLE, 503],
  [PubSubErrorCodes.OVERFLOW, 503],
  [PubSubErrorCodes.PAYLOAD_TOO_LARGE, 413],
  [PubSubErrorCodes.INVALID_TOPIC, 400],
]);

/** Gives a broker's failure the status that a controller should answer with. */
export function withStatus(error: unknown): unknown {
  const statusCode = STATUS.get(codeOf(error));
  return statusCode ? Object.assign(error as Error, {statusCode}) : error;
}

function revive(err: unknown, model: string): Error {
  const sent = (
    isPlain(err) ? err : {message: String(err)}
  ) as Partial<WireError>;
  const {message, statusCode = 500, failCode, code, name, details} = sent;
  const error =
    code === ENTITY_NOT_FOUND
      ? new EntityNotFoundError(sent.entityName ?? model, sent.entityId)
      : new Error(message ?? failCode);
  const fields = {name, message, statusCode, failCode, code, details};
  const present = Object.entries(fields).filter(([, value]) => value != null);
  return Object.assign(error, Object.fromEntries(present));
}

export function badReply(
  {model, method}: Pick<WireRequest, 'model' | 'method'>,
  expected: string,
): Error {
  return modelsError(
    'BAD_REPLY',
    `The reply to ${model}.${method} is not ${expected}`,
  );
}

export function dataOf(reply: unknown, request: WireRequest): unknown {
  if (!isPlain(reply) || !('err' in reply || 'data' in reply)) {
    throw badReply(request, '{err, data}');
  }
  if (reply.err) throw revive(reply.err, request.model);
  return reply.data;
}

/** An older backend gives no code, only the status. */
export function isNotFound(error: unknown): boolean {
  const {statusCode, code} = error as Partial<WireError>;
  const codes: unknown[] = [undefined, ENTITY_NOT_FOUND, 'MODEL_NOT_FOUND'];
  return statusCode === 404 && codes.includes(code);
}
