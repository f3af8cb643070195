import {
  ErrorCodes,
  Exchange,
  Expression,
  LoopwireError,
  Template,
} from '@loopwire/core';
import {lookUp} from '@loopwire/core/internal';
import {CallbackTransport} from '../deliveries/record';
import {
  checkTopic,
  invalidTarget,
  OPENS_WITH_HTTP,
  parseWebhookUrl,
} from '../destinations/targets';

// Stands for an expression while a template's literal text is examined.
const PLACEHOLDER = '\0';
const LABEL = /^[\p{L}\p{M}\p{N}_-]+$/u;
const HOST = /^[\p{L}\p{M}\p{N}_.-]+$/u;
const PORT = /^\d+$/;

/** Where a callback goes: a template, and the transport that it picks. */
export class Target {
  readonly template: Template;
  readonly transport: CallbackTransport;
  /** Whether a webhook's host and port are literal text, with no expression. */
  readonly hasFixedHost: boolean = false;
  /** What each expression in a URL's host or port may be, in order. */
  private readonly hostRules: RegExp[] = [];

  constructor(text: string, transport?: CallbackTransport) {
    this.template = new Template(text);
    const [first] = this.template.parts;
    const opensAsUrl = typeof first !== 'string' || OPENS_WITH_HTTP.test(first);
    this.transport = transport ?? (opensAsUrl ? 'webhook' : 'topic');
    const outline = this.template.parts
      .map(part => (typeof part === 'string' ? part : PLACEHOLDER))
      .join('');
    const sample = outline.replaceAll(PLACEHOLDER, '1');
    if (this.transport === 'topic') {
      checkTopic(sample);
    } else if (typeof first === 'string') {
      const authority = outline
        .replace(OPENS_WITH_HTTP, '')
        .split(/[/\\?#]/)[0];
      parseWebhookUrl(sample);
      this.hostRules = hostRulesFor(authority);
      this.hasFixedHost = this.hostRules.length === 0;
    }
  }

  /** Whether the request lacks a value that the template needs. */
  isAbsent(exchange: Exchange): boolean {
    const {needsResponse, expressions, parts} = this.template;
    if (needsResponse) return false;
    return expressions.some(expression => {
      const value = lookUp(expression, exchange);
      // A form sends a URL field that was left empty as blank text.
      const blank =
        expression === parts[0] && typeof value === 'string' && !value.trim();
      return blank || value === undefined || value === null;
    });
  }

  render(exchange: Exchange): string {
    const {template} = this;
    if (this.transport === 'topic') {
      return checkTopic(template.render(exchange, 'topic'));
    }
    const url = template.render(exchange, 'url');
    this.hostRules.forEach((rule, index) => {
      const expression = template.expressions[index];
      if (rule.test(String(lookUp(expression, exchange)))) return;
      throw invalidTarget(
        `The value of ${expression.text} cannot stand in that part of the host`,
      );
    });
    return trimLeadingUrl(url, template.parts[0], exchange);
  }
}

function hostRulesFor(authority: string): RegExp[] {
  if (!authority.includes(PLACEHOLDER)) {
    if (authority) return [];
    throw invalidTarget('The URL has no host');
  }
  const [, host, port = ''] = /^(.*?)(?::([^:\]]*))?$/s.exec(authority)!;
  const pieces = host.split(PLACEHOLDER);
  const rules: RegExp[] =
    host === PLACEHOLDER ? [HOST] : Array(pieces.length - 1).fill(LABEL);
  // In "example.com{…}", a value could turn the host into another domain.
  const hostIsSafe =
    host === PLACEHOLDER ||
    pieces.length === 1 ||
    /\.[^.]/.test(pieces.at(-1)!);
  if (hostIsSafe && port === PLACEHOLDER) return [...rules, PORT];
  if (hostIsSafe && !port.includes(PLACEHOLDER)) return rules;
  throw new LoopwireError(
    ErrorCodes.INVALID_OPTION,
    'a value could change the fixed host of this URL: put a "/" or "?" before the expression',
  );
}

// A pasted URL may end in a space, and the template may go on after it.
function trimLeadingUrl(
  url: string,
  first: string | Expression,
  exchange: Exchange,
): string {
  const value = typeof first === 'string' ? undefined : lookUp(first, exchange);
  return typeof value === 'string'
    ? value.trim() + url.slice(value.length)
    : url;
}
