import {isPlainObject, show} from '@loopwire/core/internal';
import {modelsError} from '../errors';
import {Shape} from '../schema/shape';
import {Relation, Row} from '../schema/types';

const ORDER = /^(\S+)(?:\s+(?:asc|desc))?$/i;
const FILTER_KEYS = 'where, fields, order, limit, skip, offset, include';
const LOGICAL = new Set(['and', 'or']);
const COMPARISONS = new Set(['eq', 'neq', 'gt', 'gte', 'lt', 'lte']);
const LISTS = new Set(['inq', 'nin', 'between']);
const PATTERNS = new Set(['like', 'nlike', 'ilike', 'nilike', 'regexp']);
// Operators that only some connectors have, and the settings beside an operator.
const CONNECTOR_OPERATORS =
  /^(?:contains|containedBy|containsAnyOf|match|exists|near)$/;
const OPERATOR_SETTINGS = /^(?:options|maxDistance|minDistance|unit)$/;

function refuse(problem: string): never {
  throw modelsError('INVALID_FILTER', `The filter is not valid: ${problem}`);
}

function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [value];
}

function checkOrder(order: unknown, shape: Shape): string[] {
  const terms = listOf(order).flatMap(item => {
    if (typeof item !== 'string') refuse(`"order" cannot be ${show(item)}`);
    return item.split(',').map(term => term.trim());
  });
  return terms.filter(Boolean).map(term => {
    const path = ORDER.exec(term)?.[1];
    if (!path)
      refuse(`the order ${show(term)} is not "name ASC" or "name DESC"`);
    checkPath(path, shape);
    return term;
  });
}

/** Whether a relation goes by a hidden key, whose value its records would betray. */
function hidesKey(relation: Relation, source: Shape, target: Shape): boolean {
  const {name} = source.definition;
  const defaultKey = `${name[0].toLowerCase()}${name.slice(1)}Id`;
  const owns = relation.type.startsWith('has') && !relation.through;
  const keyTo = relation.keyTo ?? (owns ? defaultKey : '');
  return source.hidden.has(relation.keyFrom ?? '') || target.hidden.has(keyTo);
}

function inclusionOf(item: unknown): Row {
  return isPlainObject(item) ? item : {relation: item};
}

function checkInclude(include: unknown, shape: Shape): unknown[] {
  return listOf(include).map(item => {
    const {relation: name, scope} = inclusionOf(item);
    if (typeof name !== 'string') {
      refuse('"include" takes relation names, or {relation, scope}');
    }
    const target = shape.related(name);
    const relation = shape.definition.relations?.[name];
    if (
      !target ||
      shape.hidden.has(name) ||
      hidesKey(relation!, shape, target)
    ) {
      refuse(`${shape.definition.name} has no relation ${show(name)}`);
    }
    if (relation!.polymorphic) {
      refuse(`${show(name)} is polymorphic, so its models cannot be checked`);
    }
    if (scope == null) return item;
    return {...(item as object), scope: checkFilter(scope, target)};
  });
}

function checkCount(name: string, value: unknown): number {
  const count = typeof value === 'string' && value.trim() ? +value : value;
  if (!Number.isSafeInteger(count) || (count as number) < 0) {
    refuse(`"${name}" must be a whole number, not ${show(value)}`);
  }
  return count as number;
}

function checkFields(fields: unknown): unknown {
  if (isPlainObject(fields)) return fields;
  const names = listOf(fields);
  if (names.every(name => typeof name === 'string')) return names;
  refuse('"fields" must be names, or an object of flags');
}

/**
 * Checks a caller's filter, and returns it in its usual form. A filter must not
 * name a hidden property, since the results would betray its value.
 */
export function checkFilter(filter: unknown, shape: Shape): object {
  if (!isPlainObject(filter))
    refuse(`it must be an object, not ${show(filter)}`);
  const checked: Record<string, unknown> = {};
  for (const [key, value] of Object.entries(filter)) {
    if (value === null) continue;
    if (key === 'where') checked.where = checkWhere(value, shape);
    else if (key === 'fields') checked.fields = checkFields(value);
    else if (key === 'include') checked.include = checkInclude(value, shape);
    else if (key === 'order') {
      const order = checkOrder(value, shape);
      if (order.length > 0) checked.order = order;
    } else if (/^(?:limit|skip|offset|totalLimit)$/.test(key)) {
      checked[key] = checkCount(key, value);
    } else refuse(`${show(key)} is not one of ${FILTER_KEYS}`);
  }
  return checked;
}

/** An `include`, which is authorized as a `find` on the related model. */
export interface Included {
  model: string;
  scope: unknown;
}

/** Lists what a checked filter includes, at any depth. */
export function includedBy(filter: unknown, shape: Shape): Included[] {
  const {include = []} = (filter ?? {}) as {include?: unknown[]};
  return include.flatMap(item => {
    const {relation, scope} = inclusionOf(item);
    const target = shape.related(relation as string)!;
    const own = {model: target.definition.name, scope: scope ?? undefined};
    return [own, ...includedBy(scope, target)];
  });
}

/**
 * Returns the type of the property at `path`, and refuses one that is not known to
 * be visible. A list of hidden names would not be enough: a database also answers
 * to another letter case, or to the column's name.
 */
function checkPath(path: string, model: Shape): string | undefined {
  let shape: Shape | undefined = model;
  let kind: string | undefined;
  for (const name of path.split('.')) {
    if (shape !== model && /^\d+$/.test(name)) continue;
    const isOpenEnded: boolean =
      !shape ||
      (shape.definition.settings.strict === false && !shape.hidesAnything());
    const known = shape?.property(name) && !shape.hidden.has(name);
    if (isScalar(kind) || (!known && !(isOpenEnded && /^[^$]/.test(name)))) {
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

/** Whether the juggler can convert `value` to a property of this type. */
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
    valid = kind === 'string' && isPattern(operator, value);
  } else if (!CONNECTOR_OPERATORS.test(operator)) {
    refuse(`${show(operator)} on ${show(path)} is not an operator`);
  }
  if (!valid)
    refuse(`"${operator}" on ${show(path)} cannot take ${show(value)}`);
}

/** Returns one condition for each operator, as connectors read only the first. */
function conditionsOf(path: string, value: unknown, shape: Shape): unknown[] {
  const kind = checkPath(path, shape);
  if (!isPlainObject(value) || !isScalar(kind)) {
    if (!fits(value, kind)) refuse(`${show(path)} cannot be ${show(value)}`);
    return [value];
  }
  const entries = Object.entries(value);
  const settings = entries.filter(([name]) => OPERATOR_SETTINGS.test(name));
  const operators = entries.filter(([name]) => !OPERATOR_SETTINGS.test(name));
  if (operators.length === 0) refuse(`${show(path)} has no operator`);
  return operators.map(([operator, operand]) => {
    checkOperator(path, kind, operator, operand);
    if (operator === 'eq') return operand;
    return Object.fromEntries([[operator, operand], ...settings]);
  });
}

/**
 * Checks a `where`. SQL connectors skip what they do not know, which would make a
 * write reach more records.
 */
export function checkWhere(where: unknown, shape: Shape): Row {
  if (!isPlainObject(where))
    refuse(`"where" must be an object, not ${show(where)}`);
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
