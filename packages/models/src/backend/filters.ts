import {show} from '@loopwire/core/internal';
import {Shape} from '../schema/shape';
import {Relation, Row} from '../schema/types';
import {isPlain} from '../wire';
import {checkPath, checkWhere, refuse} from './conditions';

const ORDER = /^(\S+)(?:\s+(?:asc|desc))?$/i;
const FILTER_KEYS = 'where, fields, order, limit, skip, offset, include';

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

/** Related records tell the value of the key that they were found by. */
function hidesKey(relation: Relation, source: Shape, target: Shape): boolean {
  const {name} = source.definition;
  const usual = `${name[0].toLowerCase()}${name.slice(1)}Id`;
  const owns = relation.type.startsWith('has') && !relation.through;
  const keyTo = relation.keyTo ?? (owns ? usual : '');
  return source.hidden.has(relation.keyFrom ?? '') || target.hidden.has(keyTo);
}

function checkInclude(include: unknown, shape: Shape): unknown[] {
  return listOf(include).map(item => {
    const {relation: name, scope} = isPlain(item)
      ? item
      : {relation: item, scope: undefined};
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
  if (isPlain(fields)) return fields;
  const names = listOf(fields);
  if (names.every(name => typeof name === 'string')) return names;
  refuse('"fields" must be names, or an object of flags');
}

/** Gives the filter in its usual form, once sure that it probes nothing hidden. */
export function checkFilter(filter: unknown, shape: Shape): object {
  if (!isPlain(filter)) refuse(`it must be an object, not ${show(filter)}`);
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

/** A `find` on a related model, which an `include` amounts to. */
export interface Included {
  model: string;
  scope: unknown;
}

/** What a checked filter includes, at any depth. */
export function includedBy(filter: unknown, shape: Shape): Included[] {
  const {include = []} = (filter ?? {}) as {include?: unknown[]};
  return include.flatMap(item => {
    const {relation = item, scope} = isPlain(item) ? item : ({} as Row);
    const target = shape.related(relation as string)!;
    const own = {model: target.definition.name, scope: scope ?? undefined};
    return [own, ...includedBy(scope, target)];
  });
}
