import {Exchange} from '@loopwire/core';
import {asReceived, parseExpression, within} from '@loopwire/core/internal';
import {Target} from '../plans/target';
import {camelCase} from './keys';

/** What `resolveTriggerName` knows of an exchange. */
export interface TriggerData {
  usedPayload?: unknown;
  /** Path and query parameters together. */
  usedParams?: object;
  usedRequestOptions?: {method?: string; url?: string; headers?: object};
  usedStatusCode?: number | string;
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
