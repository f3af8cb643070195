// The wire format. Older peers fix its shape, so it has no version field;
// `__tests__/fixtures/wire.v1.json` records it. A reply goes to the request's
// reply address, with its correlation id. A change is a `Change` of `types.ts`.
//
// method                   args          data of the reply
// find                     filter        the records
// findOne                  filter        a record, or null
// findById                 id, filter    the record, or a 404
// exists                   id            a boolean
// count                    where         a number
// create, createAll        data, or list what was created
// updateAll                where, data   {count}
// updateById, replaceById  id, data      the record
// updateAttributes         data          the record with the topic's id
// upsert, replaceOrCreate  data          the record
// deleteById               id            {count}, 0 or 1
// deleteAll                where         {count}
// any other                its own       its result
//
// A method of the last kind gets the topic's id, if there is one, before `args`.
// `backend/operations.ts` has the aliases.
import {encodeTopicLevel} from '@loopwire/core';
import {idText} from '@loopwire/core/data';
import {is, Rule, trim} from '@loopwire/core/internal';

export const DEFAULT_PREFIX = 'loopback';
export const CONNECTOR_NAME = 'loopwire';
/** Stands for the id in a request that is about no one record. */
export const STATIC = 'static';
/** The code of LoopBack's `EntityNotFoundError`. */
export const ENTITY_NOT_FOUND = 'ENTITY_NOT_FOUND';

export interface WireRequest {
  model: string;
  id?: unknown;
  method: string;
  args: unknown[];
  token?: string;
}

export interface WireError {
  message: string;
  statusCode: number;
  failCode?: string;
  code?: string | number;
  name?: string;
  details?: unknown;
  entityName?: string;
  entityId?: unknown;
}

export interface WireReply {
  err: WireError | null;
  data: unknown;
}

export const prefixRule: Rule<string> = is.rule(
  'topic levels that are not empty, with no "+", "#", "$" or braces',
  value => {
    const text = typeof value === 'string' ? trim(value) : '';
    const levels = text.replace(/\/$/, '').split('/');
    const valid = levels.every(level => /^[^+#${}\p{Cc}]+$/u.test(level));
    return valid ? levels.join('/') : undefined;
  },
);

export function changesTopic(prefix: string, model: string): string {
  return `${prefix}/changes/${encodeTopicLevel(model)}`;
}

export function requestTopic(prefix: string, request: WireRequest): string {
  const {model, id, method} = request;
  const key = id == null ? STATIC : idText(id);
  const path = /^\w*$/.test(model + key + method)
    ? `${model}/${key}/${method}`
    : [model, key, method].map(encodeTopicLevel).join('/');
  return `${prefix}/request/${path}`;
}
