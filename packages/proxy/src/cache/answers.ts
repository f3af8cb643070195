import {Outcome} from '../policy/cache-status';
import {HeaderFields} from '../policy/fields';
import {ageOf} from '../policy/freshness';
import {rangeOf} from '../policy/range';
import {RequestHead, ResponseHead, StoredResponse} from '../policy/types';
import {isNotModified, notModifiedFields} from '../policy/validation';
import {Answer} from './types';

export const EMPTY = Buffer.alloc(0);

export function ageField(stored: StoredResponse, now: number): string {
  return String(Math.floor(ageOf(stored, now) / 1000));
}

/** Answers a request, with its conditions and range, from a stored response. */
export function answerFrom(
  stored: StoredResponse,
  request: RequestHead,
  outcome: Outcome,
): Answer {
  const {status, statusText, body} = stored;
  const age = ageField(stored, Date.now());
  const headers = {...stored.headers, age};
  if (isNotModified(request.headers, stored)) {
    return bodiless(304, 'Not Modified', notModifiedFields(headers), outcome);
  }
  if (request.method === 'HEAD') {
    return bodiless(status, statusText, headers, outcome);
  }
  const range = rangeOf(request.headers, stored);
  if (range === undefined) return {status, statusText, headers, body, outcome};
  if (range === 'unsatisfiable') {
    const fields = {
      'content-range': `bytes */${body.length}`,
      'content-length': '0',
    };
    return bodiless(416, 'Range Not Satisfiable', fields, outcome);
  }
  const part = body.subarray(range.first, range.last + 1);
  return {
    status: 206,
    statusText: 'Partial Content',
    headers: {
      ...headers,
      'content-range': `bytes ${range.first}-${range.last}/${body.length}`,
      'content-length': String(part.length),
    },
    body: part,
    outcome,
  };
}

export function gatewayTimeout(outcome: Outcome): Answer {
  return bodiless(504, 'Gateway Timeout', {'content-length': '0'}, outcome);
}

/** Whether the status allows no body, whatever the fields say. */
export function isBodiless({status}: Pick<ResponseHead, 'status'>): boolean {
  return status === 204 || status === 205 || status === 304;
}

function bodiless(
  status: number,
  statusText: string,
  headers: HeaderFields,
  outcome: Outcome,
): Answer {
  return {status, statusText, headers, body: EMPTY, outcome};
}
