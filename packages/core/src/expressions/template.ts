import {ErrorCodes, LoopwireError} from '../errors';
import {encodeTopicLevel, encodeUrlComponent} from './encode';
import {lookUp, unresolved} from './evaluate';
import {parseParts} from './parse';
import {Exchange, Expression} from './types';

/** Where rendered text goes, which decides how values are encoded in it. */
export type TemplateTarget = 'text' | 'topic' | 'url';

/** Text with runtime expressions in braces, or one bare expression. */
export class Template {
  readonly parts: readonly (string | Expression)[];
  readonly expressions: readonly Expression[];
  /** Whether it can be rendered only after the method has run. */
  readonly needsResponse: boolean;

  /** Throws an `ExpressionSyntaxError` that points at the fault. */
  constructor(readonly text: string) {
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
        result += encodeUrlComponent(value);
      } else {
        result += value;
      }
    }
    for (const [part, at] of dots ?? []) refuseDotSegment(result, at, part);
    return result;
  }

  /** As `render`, but an expression alone gives its value with its JSON type. */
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
