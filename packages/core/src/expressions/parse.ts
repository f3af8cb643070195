import {ErrorCodes, LoopwireError} from '../errors';
import {Expression, Location} from './types';

const MAX_LENGTH = 8192;
// An error shows this many characters on each side of the fault.
const EXCERPT = 60;
const KEYWORD = /^\$(url|method|statuscode|request|response)(?![a-z])/i;
const LOCATION = /^\.(header|query|path|body)(?![a-z])/i;
// A part of a template is a pair of braces, a run of text, or a stray brace.
const PART = /\{[^{}]*\}|[^{}]+|[{}]/g;
// A header's name is a token (RFC 9110 §5.6.2).
const NOT_TOKEN = /[^!#$%&'*+.^_`|~\w-]/;
// Brokers' own topics, such as `$SYS/load`, are text and not expressions.
const SYSTEM_TOPIC = /^\$[\w-]+\//;

/** A template or expression that cannot be parsed. */
export class ExpressionSyntaxError extends LoopwireError {
  constructor(
    problem: string,
    /** The whole template or expression. */
    readonly text: string,
    /** The offset in `text` of the fault, from 0. */
    readonly position: number,
  ) {
    const from = Math.max(0, position - EXCERPT);
    const line = text.slice(from, position + EXCERPT).replace(/\p{Cc}/gu, ' ');
    super(
      ErrorCodes.EXPRESSION_SYNTAX,
      `${problem} at character ${position + 1}\n  ${line}\n  ${' '.repeat(position - from)}^`,
    );
  }
}

/** Parses one bare expression, such as `$request.body#/id`. */
export function parseExpression(text: string): Expression {
  checkText(text);
  return readExpression(text, 0, text.length);
}

export function parseParts(text: string): (string | Expression)[] {
  checkText(text);
  const bare = text.trim();
  if (
    bare.startsWith('$') &&
    (KEYWORD.test(bare) || !SYSTEM_TOPIC.test(bare))
  ) {
    return [readExpression(text, 0, text.length)];
  }
  const indent = text.length - text.trimStart().length;
  return Array.from(bare.matchAll(PART), ({0: part, index}) => {
    const at = indent + index!;
    if (part === '{' || part === '}') {
      const problem = part === '{' ? 'is not closed' : 'closes nothing';
      throw new ExpressionSyntaxError(`This "${part}" ${problem}`, text, at);
    }
    const isText = !part.startsWith('{');
    return isText ? part : readExpression(text, at + 1, at + part.length - 1);
  });
}

function checkText(text: string): void {
  if (typeof text !== 'string') {
    const problem = `Expected text, not ${typeof text},`;
    throw new ExpressionSyntaxError(problem, '', 0);
  }
  if (text.length > MAX_LENGTH) {
    const problem = `Over the limit of ${MAX_LENGTH} characters`;
    throw new ExpressionSyntaxError(problem, text, MAX_LENGTH);
  }
  if (!text.trim()) throw new ExpressionSyntaxError('Expected text', text, 0);
}

function readExpression(whole: string, from: number, to: number): Expression {
  const padded = whole.slice(from, to);
  const text = padded.trim();
  const start = from + padded.length - padded.trimStart().length;
  const fault = (problem: string, offset: number): Error =>
    new ExpressionSyntaxError(problem, whole, start + offset);

  const keyword = KEYWORD.exec(text);
  const expected = 'Expected $url, $method, $statusCode, $request or $response';
  if (!keyword) throw fault(expected, 0);
  let at = keyword[0].length;
  const source = keyword[1].toLowerCase();
  if (source !== 'request' && source !== 'response') {
    if (at < text.length) throw fault(`Nothing may follow ${keyword[0]}`, at);
    if (source === 'url' || source === 'method') return {text, source};
    return {text, source: 'statusCode'};
  }

  const place = LOCATION.exec(text.slice(at));
  if (!place) throw fault('Expected .header, .query, .path or .body', at);
  at += place[0].length;
  const location = place[1].toLowerCase() as Location | 'body';

  if (location === 'body') {
    if (at === text.length) return {text, source, location, pointer: []};
    if (text[at] !== '#') throw fault('Expected "#/" and a JSON pointer', at);
    const pointer = text.slice(++at);
    if (pointer && !pointer.startsWith('/')) throw fault('Expected "/"', at);
    const badEscape = pointer.search(/~(?![01])/);
    if (badEscape >= 0) throw fault('Expected "~0" or "~1"', at + badEscape);
    return {text, source, location, pointer: splitPointer(pointer)};
  }

  if (text[at] !== '.') throw fault('Expected "." and a name', at);
  const name = text.slice(++at);
  if (!name) throw fault('Expected a name', at);
  if (location !== 'header') return {text, source, location, name};
  const badCharacter = name.search(NOT_TOKEN);
  if (badCharacter >= 0) {
    throw fault('A header name cannot hold this', at + badCharacter);
  }
  return {text, source, location, name: name.toLowerCase()};
}

// RFC 6901, section 4: "~1" first, so that "~01" gives "~1".
function splitPointer(pointer: string): string[] {
  return pointer
    .split('/')
    .slice(1)
    .map(token => token.replaceAll('~1', '/').replaceAll('~0', '~'));
}
