import {ErrorCodes, LoopwireError} from '../errors';
import {lookUp} from './evaluate';
import {parseParts} from './parse';
import {Exchange, Expression} from './types';

// These are the separator, the wildcards, the characters for which MQTT brokers
// disconnect, and a leading brace, which would make a `{name}` wildcard.
const UNSAFE_IN_TOPIC = /^\{|[%/+#\p{Cc}\p{Noncharacter_Code_Point}]/gu;
const LONE_SURROGATE = /\p{Surrogate}/gu;

/** Where rendered text goes, which decides how values are encoded in it. */
export type TemplateTarget = 'text' | 'topic' | 'url';

/**
 * Text with runtime expressions in braces, or one bare expression.
 *
 * @example
 * ```ts
 * const template = new Template('devices/{$request.path.id}');
 * template.render({request: {path: {id: 'a/b'}}}, 'topic'); // devices/a%2Fb
 * ```
 */
export class Template {
  /** The literal text and the expressions, in order. */
  readonly parts: readonly (string | Expression)[];
  /** The parts that are expressions. */
  readonly expressions: readonly Expression[];
  /** Whether it can be rendered only after the method has run. */
  readonly needsResponse: boolean;

  /** Throws an `ExpressionSyntaxError` that points at the fault. */
  constructor(
    /** The template as it was written. */
    readonly text: string,
  ) {
    this.parts = parseParts(text);
    this.expressions = this.parts.filter(
      (part): part is Expression => typeof part !== 'string',
    );
    this.needsResponse = this.expressions.some(
      ({source}) => source === 'response' || source === 'statusCode',
    );
  }

  /** Gives the text. An expression that finds nothing, or null, is an error. */
  render(exchange: Exchange, target: TemplateTarget = 'text'): string {
    let result = '';
    // A value of only dots can be checked only once its whole segment is known.
    let dots: [Expression, number][] | undefined;
    for (const part of this.parts) {
      if (typeof part === 'string') {
        result += part;
        continue;
      }
      const value = textOf(part, exchange);
      if (target === 'topic') {
        const level = encodeTopicLevel(value);
        // Brokers reserve topics that open with "$", such as `$share/…`.
        result += result ? level : level.replace(/^\$/, '%24');
      } else if (target === 'url' && part !== this.parts[0]) {
        if (/^\.{0,2}$/.test(value)) (dots ??= []).push([part, result.length]);
        result += encodeURIComponent(wellFormed(value));
      } else {
        result += value;
      }
    }
    for (const [part, at] of dots ?? []) refuseDotSegment(result, at, part);
    return result;
  }

  /** Works as `render`, but a lone expression gives its value with its JSON type. */
  evaluate(exchange: Exchange): unknown {
    const [only] = this.parts;
    if (this.parts.length > 1 || typeof only === 'string') {
      return this.render(exchange);
    }
    const value = lookUp(only, exchange);
    if (value === undefined) throw unresolved(only);
    return value;
  }
}

function unresolved(expression: Expression): LoopwireError {
  return new LoopwireError(
    ErrorCodes.EXPRESSION_UNRESOLVED,
    `The expression ${expression.text} found nothing`,
  );
}

function textOf(expression: Expression, exchange: Exchange): string {
  const value = lookUp(expression, exchange);
  if (value === undefined || value === null) throw unresolved(expression);
  if (value instanceof Date) return value.toJSON();
  return typeof value !== 'object' || Buffer.isBuffer(value)
    ? String(value)
    : JSON.stringify(value);
}

// URL parsers resolve "." and "..", encoded or not, so no spelling is safe.
function refuseDotSegment(url: string, at: number, part: Expression): void {
  const before = url.slice(0, at);
  if (/[?#]/.test(before)) return;
  const segment = url.slice(before.lastIndexOf('/') + 1).split(/[/?#]/, 1)[0];
  if (segment !== '.' && segment !== '..') return;
  throw new LoopwireError(
    ErrorCodes.EXPRESSION_UNSAFE,
    `The value of ${part.text} makes the path segment "${segment}", which would change the URL's path`,
  );
}

function wellFormed(text: string): string {
  return text.replace(LONE_SURROGATE, '\uFFFD');
}

/** Makes any text safe to stand as one level of a topic or filter. */
export function encodeTopicLevel(text: string): string {
  return wellFormed(text).replace(UNSAFE_IN_TOPIC, encodeURIComponent);
}

/** Undoes `encodeTopicLevel`. A `%` that begins no escape is left as it is. */
export function decodeTopicLevel(level: string): string {
  return level.replace(/(?:%[\da-f]{2})+/gi, run => {
    try {
      return decodeURIComponent(run);
    } catch {
      return run;
    }
  });
}
