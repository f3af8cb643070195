import {Expression, Template} from '@loopwire/core';
import {uniqueName} from '../schemas/subschemas';
import {Filter} from '../topics/filter';
import {isPlaceholder} from '../topics/topic';

interface Parameter {
  description?: string;
  enum?: string[];
}

const ANY_LEVELS: Parameter = {
  description: 'Any number of levels, or none: the wildcard `#`.',
};

// An address cannot hold these and has no escape, so each is a fixed parameter.
const RESERVED = new Map([
  ['?', 'questionMark'],
  ['#', 'numberSign'],
  ['{', 'openingBrace'],
  ['}', 'closingBrace'],
]);

/**
 * A topic's template or a filter, as the address of an AsyncAPI channel. Each
 * expression, name or wildcard is a parameter: `devices/{id}/#` has the address
 * `devices/{id}/{rest}`.
 */
export class Address {
  text = '';
  readonly parameters: Record<string, Parameter> = {};
  private pattern = '';

  constructor(topic: Template | string) {
    if (typeof topic === 'string') {
      topic.split('/').forEach((level, index) => this.addLevel(level, index));
      return;
    }
    for (const part of topic.parts) {
      if (typeof part === 'string') this.addText(part);
      else this.addParameter(nameOf(part), '+');
    }
  }

  /** A filter that matches at least the topics that the address stands for. */
  get filter(): Filter {
    const levels = this.pattern
      .split('/')
      .map(level => (level.includes('+') ? '+' : level));
    return new Filter(this.text, levels);
  }

  private addLevel(level: string, index: number): void {
    if (index > 0) this.addText('/');
    if (level === '#') this.addParameter('rest', '#', ANY_LEVELS);
    else if (level === '+') this.addParameter(`level${index + 1}`, '+');
    else if (isPlaceholder(level)) this.addParameter(level.slice(1, -1), '+');
    else this.addText(level);
  }

  private addText(text: string): void {
    for (const character of text) {
      const name = RESERVED.get(character);
      if (name) {
        this.addParameter(name, character, {enum: [character]});
      } else {
        this.text += character;
        this.pattern += character;
      }
    }
  }

  private addParameter(
    wanted: string,
    pattern: string,
    parameter: Parameter = {},
  ): void {
    const name = uniqueName(wanted, this.parameters);
    this.parameters[name] = parameter;
    this.text += `{${name}}`;
    this.pattern += pattern;
  }
}

function nameOf(expression: Expression): string {
  if ('name' in expression) return expression.name;
  if ('pointer' in expression) return expression.pointer.at(-1) ?? 'body';
  return expression.source;
}
