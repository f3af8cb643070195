import {decodeTopicLevel} from '@loopwire/core';
import {isPlainObject, messageOf, redact, show} from '@loopwire/core/internal';
import {isUtf8} from 'node:buffer';
import {STATUS_CODES} from 'node:http';
import {modelsError} from '../errors';
import {Shape} from '../schema/shape';
import {visible} from '../schema/visible';
import {ENTITY_NOT_FOUND, STATIC, WireError, WireRequest} from '../wire';

const MAX_DEPTH = 32;
const MAX_MESSAGE = 2048;
const FIELDS = ['model', 'id', 'method', 'args', 'token'];

export function badRequest(problem: string): Error {
  return modelsError('BAD_REQUEST', problem);
}

/** Decodes UTF-8, or UTF-16 that opens with a byte-order mark. */
function textOf(body: Buffer): string {
  if (body[0] === 0xff && body[1] === 0xfe) return body.toString('utf16le', 2);
  if (body[0] === 0xfe && body[1] === 0xff) {
    return new TextDecoder('utf-16be').decode(body);
  }
  if (!isUtf8(body)) throw new Error('it is not UTF-8');
  const text = body.toString();
  return text.charCodeAt(0) === 0xfeff ? text.slice(1) : text;
}

function checkNesting(value: unknown, depth: number): void {
  if (typeof value !== 'object' || value === null) return;
  if (depth > MAX_DEPTH) {
    throw badRequest(`"args" is nested more than ${MAX_DEPTH} deep`);
  }
  // LoopBack copies data by assignment, so these would change an entity's class.
  for (const name of ['__proto__', 'constructor']) {
    if (Object.hasOwn(value, name)) {
      throw badRequest(`"args" may not have the key "${name}"`);
    }
  }
  for (const item of Object.values(value)) checkNesting(item, depth + 1);
}

function parse(body: Buffer): WireRequest {
  let json: unknown;
  try {
    json = JSON.parse(textOf(body));
  } catch (error) {
    throw badRequest(`The body is not JSON: ${messageOf(error)}`);
  }
  if (!isPlainObject(json)) {
    throw badRequest('The body must be an object: {model, id, method, args}');
  }
  const {model, method, id} = json;
  const args = json.args ?? [];
  const token = json.token ?? undefined;
  if (typeof model !== 'string') throw badRequest('"model" must be text');
  if (typeof method !== 'string') throw badRequest('"method" must be text');
  // A misspelt "args" would leave `deleteAll` without its condition.
  for (const name of json.args == null ? Object.keys(json) : []) {
    if (FIELDS.includes(name)) continue;
    throw badRequest(`The body has ${show(name)}, and no "args"`);
  }
  if (!Array.isArray(args)) throw badRequest('"args" must be a list');
  if (token !== undefined && typeof token !== 'string') {
    throw badRequest('"token" must be text');
  }
  if (id != null && typeof id !== 'string' && typeof id !== 'number') {
    throw badRequest('"id" must be text or a number');
  }
  checkNesting(args, 0);
  return {model, method, id: id ?? undefined, args, token};
}

/**
 * Parses a request. Brokers grant access by topic, so the body must name the same
 * model, id and method as the topic does.
 */
export function readRequest(
  prefix: string,
  topic: string,
  body: Buffer,
): WireRequest {
  const request = parse(body);
  const path = topic.slice(`${prefix}/request/`.length);
  const levels = path.split('/');
  const {model, id = STATIC, method} = request;
  if (levels.length === 3 && path === `${model}/${id}/${method}`)
    return request;
  if (levels.length < 3) {
    throw badRequest('The key must end with <model>.<id or static>.<method>');
  }
  // An AMQP peer does not escape the dots in an id, so the id may span levels.
  const named = {
    model: levels[0],
    id: levels.slice(1, -1).join('.'),
    method: levels.at(-1)!,
  };
  for (const part of ['model', 'id', 'method'] as const) {
    const stated = String(request[part] ?? STATIC);
    if (stated === named[part] || stated === decodeTopicLevel(named[part]))
      continue;
    throw badRequest(
      `The key has the ${part} ${show(named[part])}, and the body ${show(stated)}`,
    );
  }
  return request;
}

type Thrown = Partial<WireError> & {status?: unknown};

export function statusOf(error: unknown): number {
  const {statusCode, status, code} = Object(error) as Thrown;
  const given = Number(statusCode ?? status);
  if (Number.isInteger(given) && given >= 400 && given < 600) return given;
  return code === ENTITY_NOT_FOUND ? 404 : 500;
}

// The juggler's own message quotes each refused value, which may be a hidden one
// that a hook has set. This one names only the properties.
function validationMessage({details, message}: Thrown): string | undefined {
  const {context, messages} = Object(details) as {
    context?: string;
    messages?: Record<string, string[]>;
  };
  if (!messages) return message;
  const faults = Object.entries(messages).map(
    ([name, texts]) => `\`${name}\` ${[texts].flat().join(', ')}`,
  );
  return `The \`${context}\` instance is not valid. Details: ${faults.join('; ')}.`;
}

/**
 * Turns an error into a reply's `err`. As over HTTP, the message of a 5xx is
 * withheld, because a database's error may quote rows.
 */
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
  const mayQuoteHidden = invalid && shape?.hidesAnything();
  const message = mayQuoteHidden ? validationMessage(thrown) : thrown.message;
  if (message) described.message = redact(`${message}`.slice(0, MAX_MESSAGE));
  if (typeof name === 'string') described.name = name;
  if (code === ENTITY_NOT_FOUND) {
    Object.assign(described, {entityName, entityId: visible(entityId)});
  }
  try {
    // A validation's details name properties, and hold none of their values.
    const hiding = invalid ? undefined : shape;
    const details = visible(thrown.details, undefined, hiding);
    if (details !== undefined) described.details = details;
  } catch {
    // Details with no JSON form, such as a cycle, are left out.
  }
  return described;
}
