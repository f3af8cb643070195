// Takes a LoopBack `where` apart.
import {isPlainObject} from '../objects';
import {Row} from './juggler';

/** A property and its condition, or `or` and its alternatives. */
export type Clause = [name: string, condition: unknown];

/** The clauses that must all hold. */
export function clausesOf(where: unknown): Clause[] {
  const clauses: Clause[] = [];
  // This runs for each read and write, and `flatMap` is several times slower.
  for (const clause of Object.entries(where ?? {})) {
    const [name, list] = clause;
    if (name !== 'and' || !Array.isArray(list)) clauses.push(clause);
    else for (const each of list) clauses.push(...clausesOf(each));
  }
  return clauses;
}

export function propertiesIn([name, condition]: Clause): string[] {
  return name === 'or' && Array.isArray(condition)
    ? condition.flatMap(clausesOf).flatMap(propertiesIn)
    : [name];
}

/** The values that a condition allows, if it lists them. */
export function valuesIn(condition: unknown): unknown[] | undefined {
  if (typeof condition !== 'object' || condition === null) return [condition];
  // Of several operators, SQL connectors use only the first.
  if (Object.keys(condition).length !== 1) return undefined;
  const {eq, inq} = condition as Row;
  if (Array.isArray(inq)) return inq;
  return eq === undefined ? undefined : [eq];
}

/** The one value that `where` requires of a property, without any operator. */
export function requiredValue(where: Row, property: string): unknown {
  if (isLiteral(where[property])) return where[property];
  return clausesOf(where).find(
    ([name, value]) => name === property && isLiteral(value),
  )?.[1];
}

function isLiteral(value: unknown): boolean {
  const isOperator = isPlainObject(value) || Array.isArray(value);
  return value != null && !isOperator && !(value instanceof RegExp);
}
