import {Clause, clausesOf, propertiesIn, valuesIn} from '@loopwire/core/data';
import {MAX_RECORD_TAGS} from '../service/dependencies/tag-set';
import {ModelTags, TaggedColumn} from './model-tags';

/** Says that each record that matches a `where` has one of some values in a key. */
export interface KeyCondition {
  /** A tag for each of the values. */
  valueTags: string[];
  keys: TaggedColumn[];
  /** The properties in the rest of the `where`. */
  others: string[];
}

/** Finds the narrowest key by which a `where` picks records, if it has one. */
export function keyConditionOf(
  tags: ModelTags,
  where: unknown,
): KeyCondition | undefined {
  const clauses = clausesOf(where);
  let best: KeyCondition | undefined;
  let chosen: Clause | undefined;
  for (const clause of clauses) {
    const found = readClause(tags, clause);
    if (found && (!best || rankOf(tags, found) < rankOf(tags, best))) {
      [best, chosen] = [found, clause];
    }
  }
  for (const clause of clauses) {
    if (clause !== chosen) best?.others.push(...propertiesIn(clause));
  }
  return best;
}

export function isById({id}: ModelTags, {keys}: KeyCondition): boolean {
  return keys.every(key => key === id);
}

function readClause(
  tags: ModelTags,
  [name, condition]: Clause,
): KeyCondition | undefined {
  if (name === 'or') return readAlternatives(tags, condition);
  const key = tags.column(name);
  const values = valuesIn(condition);
  if (!key || !values || values.length > MAX_RECORD_TAGS) return undefined;
  const valueTags = values.map(value => tags.valueTag(key, value));
  if (valueTags.includes(undefined)) return undefined;
  return {valueTags: valueTags as string[], keys: [key], others: []};
}

function readAlternatives(
  tags: ModelTags,
  list: unknown,
): KeyCondition | undefined {
  // An empty `or` is left out of the SQL, and so matches everything.
  if (!Array.isArray(list) || list.length === 0) return undefined;
  const all: KeyCondition = {valueTags: [], keys: [], others: []};
  for (const where of list) {
    const each = keyConditionOf(tags, where);
    if (!each || all.valueTags.length > MAX_RECORD_TAGS) return undefined;
    all.valueTags.push(...each.valueTags);
    all.keys.push(...each.keys);
    all.others.push(...each.others);
  }
  return all;
}

/** The id is the narrowest key, and then what looks like a foreign key. */
function rankOf(tags: ModelTags, condition: KeyCondition): number {
  if (isById(tags, condition)) return 0;
  return condition.keys.every(({property}) => /id$/i.test(property)) ? 1 : 2;
}
