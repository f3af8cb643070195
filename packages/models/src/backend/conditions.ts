import {show} from '@loopwire/core/internal';
import {modelsError} from '../errors';
import {Shape} from '../schema/shape';
import {Row} from '../schema/types';
import {isPlain} from '../wire';

const LOGICAL = new Set(['and', 'or']);
const COMPARISONS = new Set(['eq', 'neq', 'gt', 'gte', 'lt', 'lte']);
const LISTS = new Set(['inq', 'nin', 'between']);
const PATTERNS = new Set(['like', 'nlike', 'ilike', 'nilike', 'regexp']);
// Those of single connectors, and the settings that go with an operator.
const OTHERS = /^(?:contains|containedBy|containsAnyOf|match|exists|near)$/;
const SETTINGS = /^(?:options|maxDistance|minDistance|unit)$/;

export function refuse(problem: string): never {
  throw modelsError('INVALID_FILTER', `The filter is not valid: ${problem}`);
}

/**
 * Only known, visible properties pass. A list of what is hidden would not do:
 * a database also answers to another letter case, or to the column's name.
 * Gives the kind of the property's value.
 */
export function checkPath(path: string, model: Shape): string | undefined {
  let shape: Shape | undefined = model;
  let kind: string | undefined;
  for (const name of path.split('.')) {
    if (shape !== model && /^\d+$/.test(name)) continue;
    const open: boolean =
      !shape ||
      (shape.definition.settings.strict === false && !shape.hidesAnything());
    const known = shape?.property(name) && !shape.hidden.has(name);
    if (isScalar(kind) || (!known && !(open && /^[^$]/.test(name)))) {
      refuse(`${model.definition.name} has no property ${show(path)}`);
    }
    kind = shape?.kindOf(name);
    shape = shape?.embedded(name);
  }
  if (shape?.hidesAnything()) {
    refuse(`name a property inside ${show(path)}, not the whole of it`);
  }
  return kind;
}

function isScalar(kind: string | undefined): boolean {
  return /^(?:string|number|boolean|date)$/.test(kind ?? '');
}

/** Whether the juggler can make a value of this kind from it. */
export function fits(value: unknown, kind: string | undefined): boolean {
  if (value === null || !isScalar(kind)) return true;
  if (typeof value === 'object') return false;
  if (kind === 'date') return !isNaN(+new Date(value as string));
  return kind !== 'number' || Number.isFinite(Number(value));
}

function isPattern(operator: string, value: unknown): boolean {
  if (typeof value !== 'string') return false;
  if (operator !== 'regexp') return true;
  const [, source = value, flags] = /^\/(.*)\/([a-z]*)$/s.exec(value) ?? [];
  try {
    return new RegExp(source, flags) instanceof RegExp;
  } catch {
    return false;
  }
}

function checkOperator(
  path: string,
  kind: string | undefined,
  operator: string,
  value: unknown,
): void {
  let valid = true;
  if (COMPARISONS.has(operator)) valid = fits(value, kind);
  else if (LISTS.has(operator)) {
    valid = Array.isArray(value) && value.every(item => fits(item, kind));
  } else if (PATTERNS.has(operator)) {
    valid =
      isPattern(operator, value) && (kind === 'string' || !isScalar(kind));
  } else if (!OTHERS.test(operator)) {
    refuse(`${show(operator)} on ${show(path)} is not an operator`);
  }
  if (!valid)
    refuse(`"${operator}" on ${show(path)} cannot take ${show(value)}`);
}

/** Gives one condition for each operator: connectors read only the first. */
function conditionsOf(path: string, value: unknown, shape: Shape): unknown[] {
  const kind = checkPath(path, shape);
  if (!isPlain(value) || !isScalar(kind)) {
    if (!fits(value, kind)) refuse(`${show(path)} cannot be ${show(value)}`);
    return [value];
  }
  const entries = Object.entries(value);
  const settings = entries.filter(([name]) => SETTINGS.test(name));
  const operators = entries.filter(([name]) => !SETTINGS.test(name));
  if (operators.length === 0) refuse(`${show(path)} has no operator`);
  return operators.map(([operator, operand]) => {
    checkOperator(path, kind, operator, operand);
    if (operator === 'eq') return operand;
    return Object.fromEntries([[operator, operand], ...settings]);
  });
}

/** SQL connectors skip what they do not know, which would widen a write. */
export function checkWhere(where: unknown, shape: Shape): Row {
  if (!isPlain(where)) refuse(`"where" must be an object, not ${show(where)}`);
  const checked: Row = {};
  const more: Row[] = [];
  for (const [key, value] of Object.entries(where)) {
    if (!LOGICAL.has(key)) {
      const [first, ...rest] = conditionsOf(key, value, shape);
      checked[key] = first;
      more.push(...rest.map(condition => ({[key]: condition})));
    } else if (!Array.isArray(value)) refuse(`"${key}" must be a list`);
    else if (key === 'or' && value.length === 0) refuse('"or" is empty');
    else checked[key] = value.map(clause => checkWhere(clause, shape));
  }
  return more.length > 0 ? {and: [checked, ...more]} : checked;
}
