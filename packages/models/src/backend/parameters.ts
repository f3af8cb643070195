import {show} from '@loopwire/core/internal';
import {Shape} from '../schema/shape';
import {Row} from '../schema/types';
import {isPlain} from '../wire';
import {checkWhere, fits} from './conditions';
import {checkFilter} from './filters';
import {badRequest} from './requests';

export interface Subject {
  shape: Shape;
  idName: string;
}

/** Checks one argument from the wire, and gives the repository's form of it. */
export type Parameter = (value: unknown, subject: Subject) => unknown;

// An object here would be an operator, and reach other records than one.
export const id: Parameter = (value, {shape, idName}) => {
  const scalar = typeof value === 'number' || typeof value === 'string';
  if (!scalar || value === '') {
    throw badRequest(`The id must be text or a number, not ${show(value)}`);
  }
  const kind = shape.kindOf(idName);
  if (kind === 'string') return String(value);
  if (kind !== 'number') return value;
  const number = String(value).trim() ? Number(value) : NaN;
  if (Math.abs(number) <= Number.MAX_SAFE_INTEGER) return number;
  throw badRequest(`The id must be a number, not ${show(value)}`);
};

export const filter: Parameter = (value, {shape}) =>
  value == null ? undefined : checkFilter(value, shape);

export const where: Parameter = (value, {shape}) =>
  value == null ? undefined : checkWhere(value, shape);

export const data: Parameter = (value, subject) => {
  if (!isPlain(value)) {
    throw badRequest(`The data must be an object, not ${show(value)}`);
  }
  const {shape, idName} = subject;
  for (const name of Object.keys(value)) {
    // An update operator such as `$rename` could copy a hidden property out.
    if (shape.related(name) ?? name.startsWith('$')) {
      throw badRequest(`The data may not have ${show(name)}`);
    }
    const kind = shape.kindOf(name);
    if (!fits(value[name], kind)) {
      throw badRequest(
        `${show(name)} must be a ${kind}, not ${show(value[name])}`,
      );
    }
  }
  const copy: Row = {...value};
  if (copy[idName] === null) delete copy[idName];
  else if (idName in copy) copy[idName] = id(copy[idName], subject);
  return copy;
};

export const dataList: Parameter = (value, subject) => {
  if (Array.isArray(value)) return value.map(item => data(item, subject));
  throw badRequest(`The data must be a list, not ${show(value)}`);
};
