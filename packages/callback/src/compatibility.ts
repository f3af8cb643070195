import {Exchange} from '@loopwire/core';
import {
  asReceived,
  messageOf,
  parseExpression,
  within,
} from '@loopwire/core/internal';
import {callbackError} from './errors';
import {Target} from './plans/target';

// Helpers for applications that bind their own `CallbackStrategy`.

/** What `resolveTriggerName` knows of an exchange. */
export interface TriggerData {
  /** The request's body. */
  usedPayload?: unknown;
  /** Path and query parameters together. */
  usedParams?: object;
  /** The request's method, URL and headers. */
  usedRequestOptions?: {method?: string; url?: string; headers?: object};
  /** The response's status. */
  usedStatusCode?: number | string;
  /** The response's headers. */
  responseHeaders?: object;
}

/** Whether `text` is one runtime expression, without braces. */
export function isRuntimeExpression(text: string): boolean {
  try {
    parseExpression(text);
    return true;
  } catch {
    return false;
  }
}

/**
 * Gives the topic or URL that a callback's template makes. One expression
 * without braces gives its value, not encoded, since its place is not known.
 */
export function resolveTriggerName(
  name: string,
  expression: string,
  data: TriggerData,
  result?: unknown,
): string {
  return within(`Callback "${name}"`, () => {
    const target = new Target(expression);
    const params: Record<string, unknown> = {...data.usedParams};
    // Strategies often pass the parameters through `sanitizeObjKeys`.
    for (const each of target.template.expressions) {
      if ('name' in each) params[each.name] ??= params[camelCase(each.name)];
    }
    const {method, url, headers} = data.usedRequestOptions ?? {};
    const exchange: Exchange = {
      url,
      method,
      statusCode: data.usedStatusCode ? Number(data.usedStatusCode) : undefined,
      request: {
        header: headers,
        query: params,
        path: params,
        body: asReceived(data.usedPayload),
      },
      response: {header: data.responseHeaders, body: asReceived(result)},
    };
    return isRuntimeExpression(expression)
      ? target.template.render(exchange)
      : target.render(exchange);
  });
}

/**
 * Decodes a `Buffer` to text, and for `'object'` parses text as JSON. Any other
 * result is given as it is.
 */
export function resolvePayload(
  name: string,
  result: unknown,
  type: 'string' | 'object' = 'object',
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
): any {
  const value = Buffer.isBuffer(result) ? result.toString() : result;
  if (type === 'string' || typeof value !== 'string') return value;
  try {
    return JSON.parse(value.trim());
  } catch (cause) {
    throw callbackError(
      'INVALID_PAYLOAD',
      `The payload of the callback "${name}" is not JSON: ${messageOf(cause)}`,
      {cause},
    );
  }
}

/** `owner_id`, `owner-id` and `OwnerId` all give `ownerId`. */
function camelCase(key: string): string {
  const words = key
    .split(/[^\p{L}\p{M}\p{N}]+/u)
    .filter(Boolean)
    .map(word => (/\p{Ll}/u.test(word) ? word : word.toLowerCase()));
  const joined = words
    .map((word, index) =>
      word.replace(/^./u, first =>
        index === 0 ? first.toLowerCase() : first.toUpperCase(),
      ),
    )
    .join('');
  return joined || key;
}

/**
 * Gives a deep copy with camel-cased keys, other than `exceptions`. A key whose
 * new name is taken keeps its own, so that no value is lost.
 */
export function sanitizeObjKeys(
  value: unknown,
  exceptions: readonly string[] = [],
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
): any {
  if (typeof value !== 'object' || value === null) return value;
  if (value instanceof Date) return new Date(value);
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (Array.isArray(value)) {
    return value.map(item => sanitizeObjKeys(item, exceptions));
  }
  // A model's hidden properties stay hidden.
  const data: unknown =
    'toJSON' in value && typeof value.toJSON === 'function'
      ? value.toJSON()
      : value;
  if (typeof data !== 'object' || data === null) return data;
  const copy = new Map<string, unknown>();
  for (const [key, item] of Object.entries(data)) {
    const name = exceptions.includes(key) ? key : camelCase(key);
    const taken = copy.has(name) || Object.hasOwn(data, name);
    copy.set(taken ? key : name, sanitizeObjKeys(item, exceptions));
  }
  return Object.fromEntries(copy);
}
