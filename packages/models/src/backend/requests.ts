import {decodeTopicLevel} from '@loopwire/core';
import {messageOf, show} from '@loopwire/core/internal';
import {isUtf8} from 'node:buffer';
import {modelsError} from '../errors';
import {isPlain, STATIC, WireRequest} from '../wire';

const MAX_DEPTH = 32;
const FIELDS = ['model', 'id', 'method', 'args', 'token'];

export function badRequest(problem: string): Error {
  return modelsError('BAD_REQUEST', problem);
}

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
  if (!isPlain(json)) {
    throw badRequest('The body must be an object: {model, id, method, args}');
  }
  const {model, method, id} = json;
  const args = json.args ?? [];
  const token = json.token ?? undefined;
  if (typeof model !== 'string') throw badRequest('"model" must be text');
  if (typeof method !== 'string') throw badRequest('"method" must be text');
  // A misspelt "args" would leave `deleteAll` without its condition.
  const stray =
    json.args == null
      ? Object.keys(json).find(name => !FIELDS.includes(name))
      : undefined;
  if (stray !== undefined) {
    throw badRequest(`The body has ${show(stray)}, and no "args"`);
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

/** Brokers grant access by topic, so the body may not say anything else. */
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
  // An AMQP peer leaves the dots of an id as they are, which makes levels.
  const named = {
    model: levels[0],
    id: levels.slice(1, -1).join('.'),
    method: levels.at(-1)!,
  };
  for (const part of ['model', 'id', 'method'] as const) {
    const said = String(request[part] ?? STATIC);
    if (said === named[part] || said === decodeTopicLevel(named[part]))
      continue;
    throw badRequest(
      `The key has the ${part} ${show(named[part])}, and the body ${show(said)}`,
    );
  }
  return request;
}
