import {Exchange, Template} from '@loopwire/core';
import {
  invalidOption,
  is,
  isPlainObject,
  lookUp,
  readOptions,
  Rule,
  within,
} from '@loopwire/core/internal';
import {readMethod, readName} from '../deliveries/request';
import {CallbackMetadata} from '../types';
import {readHeaderName} from '../webhooks/headers';
import {Target} from './target';

/** A callback's declaration, checked, and with its templates parsed. */
export interface Plan {
  metadata: CallbackMetadata;
  /** `Controller.method`, for messages. */
  label: string;
  name: string;
  method: string;
  target: Target;
  payload: Evaluator;
  headers: [name: string, render: (exchange: Exchange) => string][];
  when?: Evaluator;
}

const when: Rule<Evaluator> = (value, name) => {
  if (typeof value === 'function') return fromFunction(value);
  const parts = typeof value === 'string' ? new Template(value).parts : [];
  const [only] = parts;
  if (parts.length !== 1 || typeof only === 'string') {
    throw invalidOption(name, 'must be a function or one runtime expression');
  }
  // Headers and query parameters are text, so "false" and "0" count as false.
  return exchange => {
    const found = lookUp(only, exchange);
    return typeof found === 'string'
      ? !/^(?:false|0|)$/i.test(found.trim())
      : found;
  };
};

const headers: Rule<Plan['headers']> = (value, name) =>
  Object.entries(is.record(is.text)(value, name)).map(([key, text]) => {
    const template = templateIn(text);
    return [
      readHeaderName(key, name),
      exchange => template?.render(exchange) ?? text,
    ];
  });

const OPTION_RULES = {
  payload: is.data(compilePayload),
  headers,
  when: is.data(when),
  transport: is.oneOf('webhook', 'topic'),
  description: is.text,
  schema: is.object(),
};

const readParent = is.shape({path: is.text, method: is.text});

/** With `lenient`, unknown options are left for the user's own strategy. */
export function compilePlan(
  metadata: CallbackMetadata,
  label: string,
  lenient = false,
): Plan {
  const owner = `@callback on ${label}`;
  const given = lenient ? onlyKnownOptions(metadata.options) : metadata.options;
  const options = readOptions(owner, given, OPTION_RULES);
  return within(owner, () => {
    readParent(metadata.parent ?? {}, 'parent');
    const expression = is.text(metadata.expression, 'expression');
    return {
      metadata,
      label,
      name: readName(metadata.name, 'name'),
      method: readMethod(metadata.method, 'method'),
      target: new Target(expression, options.transport),
      payload: options.payload ?? compilePayload(undefined),
      headers: options.headers ?? [],
      when: options.when,
    };
  });
}

function onlyKnownOptions(options: unknown): unknown {
  if (!isPlainObject(options)) return options;
  return Object.fromEntries(
    Object.entries(options).filter(([key]) => Object.hasOwn(OPTION_RULES, key)),
  );
}

/** Computes a value, or a promise of one, from a request and its response. */
type Evaluator = (exchange: Exchange) => unknown;

// Text that does not match, such as "$5" or "{}", is sent as it is.
const HAS_EXPRESSION =
  /\{\s*\$|^\s*\$(?:url|method|statuscode|request|response)\b/i;

export function templateIn(text: string): Template | undefined {
  return HAS_EXPRESSION.test(text) ? new Template(text) : undefined;
}

function fromFunction(source: Function): Evaluator {
  return exchange => source(exchange.response?.body, exchange);
}

function compilePayload(payload: unknown): Evaluator {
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
