import {Exchange, Template} from '@loopwire/core';

/** Gives a value, or a promise of one. */
export type Evaluator = (exchange: Exchange) => unknown;

// Other text, such as "$5" or "{}", is sent as it is.
const HAS_EXPRESSION =
  /\{\s*\$|^\s*\$(?:url|method|statuscode|request|response)\b/i;

export function templateIn(text: string): Template | undefined {
  return HAS_EXPRESSION.test(text) ? new Template(text) : undefined;
}

export function fromFunction(source: Function): Evaluator {
  return exchange => source(exchange.response?.body, exchange);
}

export function compilePayload(payload: unknown): Evaluator {
  if (payload === undefined) return exchange => exchange.response?.body;
  return typeof payload === 'function'
    ? fromFunction(payload)
    : compileValue(payload);
}

function compileValue(value: unknown): Evaluator {
  const template = typeof value === 'string' ? templateIn(value) : undefined;
  if (template) return exchange => template.evaluate(exchange);
  if (Array.isArray(value)) {
    const items = value.map(compileValue);
    return exchange => items.map(item => item(exchange));
  }
  if (!isPlainObject(value)) return () => value;
  const fields = Object.entries(value).map(
    ([key, field]) => [key, compileValue(field)] as const,
  );
  return exchange =>
    Object.fromEntries(fields.map(([key, field]) => [key, field(exchange)]));
}

export function isPlainObject(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  return [Object.prototype, null].includes(Object.getPrototypeOf(value));
}
