import {redact} from '@loopwire/core/internal';
import {STATUS_CODES} from 'node:http';
import {Shape} from '../schema/shape';
import {visible} from '../schema/visible';
import {WireError} from '../wire';

export const ENTITY_NOT_FOUND = 'ENTITY_NOT_FOUND';
const MAX_MESSAGE = 2048;

interface Thrown extends Partial<WireError> {
  status?: unknown;
}

export function statusOf(error: unknown): number {
  const {statusCode, status, code} = Object(error) as Thrown;
  const given = Number(statusCode ?? status);
  if (Number.isInteger(given) && given >= 400 && given < 600) return given;
  return code === ENTITY_NOT_FOUND ? 404 : 500;
}

// The juggler quotes each refused value, which a hook may have put there.
function validationMessage({details}: Thrown): string | undefined {
  const {context, messages} = Object(details) as {
    context?: string;
    messages?: Record<string, string[]>;
  };
  if (!messages) return undefined;
  const faults = Object.entries(messages).map(
    ([name, texts]) => `\`${name}\` ${[texts].flat().join(', ')}`,
  );
  return `The \`${context}\` instance is not valid. Details: ${faults.join('; ')}.`;
}

/** As over HTTP, a 5xx keeps its message at home: a database's quotes rows. */
export function describeError(error: unknown, shape?: Shape): WireError {
  const thrown = Object(error) as Thrown;
  const statusCode = statusOf(error);
  const failCode = STATUS_CODES[statusCode] ?? 'Error';
  const {code, name, entityName, entityId} = thrown;
  const described: WireError = {message: failCode, statusCode, failCode};
  if (typeof code === 'string' || typeof code === 'number') {
    described.code = code;
  }
  if (statusCode >= 500) return described;

  const invalid = name === 'ValidationError';
  const quiet = invalid && shape?.hidesAnything() && validationMessage(thrown);
  const message = typeof quiet === 'string' ? quiet : thrown.message;
  if (message) described.message = redact(`${message}`.slice(0, MAX_MESSAGE));
  if (typeof name === 'string') described.name = name;
  if (code === ENTITY_NOT_FOUND) {
    Object.assign(described, {entityName, entityId: visible(entityId)});
  }
  try {
    // A validation's details name properties, and hold none of their values.
    const details = visible(
      thrown.details,
      undefined,
      invalid ? undefined : shape,
    );
    if (details !== undefined) described.details = details;
  } catch {
    // Details with no JSON form, such as a cycle, are left out.
  }
  return described;
}
