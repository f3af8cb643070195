import {ErrorCodes, Exchange, LoopwireError, Template} from '@loopwire/core';
import {invalidOption, Rule, show} from '@loopwire/core/internal';
import {foldId} from '@loopwire/core/data';
import {memoize} from '@loopwire/core/loopback';

type TagFunction = (...args: unknown[]) => unknown;

export type Tag = Template | TagFunction;

/** What tags are made from. `exchange` is called only if one needs it. */
export interface TagSource {
  args: readonly unknown[];
  exchange(): Exchange;
}

export const tagRule: Rule<Tag> = (value, name) => {
  if (typeof value === 'function') return value as TagFunction;
  if (typeof value === 'string' && value.trim()) return new Template(value);
  throw invalidOption(name, `must be text or a function, not ${show(value)}`);
};

export function needsResponse(tag: Tag): boolean {
  return tag instanceof Template && tag.needsResponse;
}

export function needsRequest(tag: Tag): boolean {
  return (
    tag instanceof Template &&
    tag.expressions.some(
      expression =>
        expression.source !== 'response' || expression.location !== 'body',
    )
  );
}

/** Gives an entry's tags. Throws when one cannot be made. */
export function entryTags(tags: readonly Tag[], source: TagSource): string[] {
  const all: string[] = [];
  for (const tag of tags) all.push(...render(tag, source), ...familyOf(tag));
  return all;
}

/**
 * Gives the tags to invalidate. If a template finds nothing, its whole family
 * is invalidated: the write may have happened, and its target is not known.
 */
export function invalidatedTags(
  tags: readonly Tag[],
  source: TagSource,
  onError: (error: unknown) => void,
): string[] {
  return tags.flatMap(tag => {
    try {
      return render(tag, source);
    } catch (error) {
      onError(error);
      return familyOf(tag);
    }
  });
}

// A family is all entries that templates with the same opening text have tagged:
// each entry with `Device:{…}`, whatever the expression, also has `Device:{*}`.
function familyOf(tag: Tag): string[] {
  if (!(tag instanceof Template) || tag.expressions.length === 0) return [];
  return [`${literalOf(tag.parts[0])}{*}`];
}

function literalOf(part: unknown): string {
  return typeof part === 'string' ? part : '';
}

// A database may take `Todo:AB` and `Todo:ab` for one record, so a template also
// gives its tag with the values folded. Watched models invalidate both.
function spellingsOf(template: Template, source: TagSource): string[] {
  if (template.expressions.length === 0) return [template.render({})];
  const text = template.render(source.exchange());
  const last = lastOf(template);
  if (text === last.spellings[0]) return last.spellings;
  const opening = literalOf(template.parts[0]);
  const closing = literalOf(template.parts.at(-1));
  const values = text.slice(opening.length, text.length - closing.length);
  const folded = opening + foldId(values) + closing;
  return (last.spellings = folded === text ? [text] : [text, folded]);
}

/** Folding is slow, and a template often gives the same text as last time. */
const lastOf = memoize((_: Template) => ({spellings: [] as string[]}));

function render(tag: Tag, source: TagSource): string[] {
  const made =
    tag instanceof Template ? spellingsOf(tag, source) : tag(...source.args);
  return (Array.isArray(made) ? made : [made]).map((text: unknown) => {
    if (typeof text === 'string' && text.trim()) return text;
    throw new LoopwireError(
      ErrorCodes.INVALID_ARGUMENT,
      `A tag must be text that is not empty, not ${show(text)}`,
    );
  });
}
