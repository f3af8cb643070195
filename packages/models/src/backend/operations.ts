import {codeOf, isPlainObject, show} from '@loopwire/core/internal';
import {Shape} from '../schema/shape';
import {Row} from '../schema/types';
import {ENTITY_NOT_FOUND} from '../wire';
import {checkFilter, checkWhere, fits} from './filters';
import {keepHidden} from './hidden';
import {badRequest} from './messages';

type Model = {shape: Shape; idName: string};

/** Checks one argument from the wire, and returns the repository's form of it. */
type Parameter = (value: unknown, model: Model) => unknown;

// An object here would be an operator, and could match more than one record.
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

const where: Parameter = (value, {shape}) =>
  value == null ? undefined : checkWhere(value, shape);

const data: Parameter = (value, model) => {
  if (!isPlainObject(value)) {
    throw badRequest(`The data must be an object, not ${show(value)}`);
  }
  const {shape, idName} = model;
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
  else if (idName in copy) copy[idName] = id(copy[idName], model);
  return copy;
};

const dataList: Parameter = (value, model) => {
  if (Array.isArray(value)) return value.map(item => data(item, model));
  throw badRequest(`The data must be a list, not ${show(value)}`);
};

export type Crud = Record<string, (...args: unknown[]) => Promise<unknown>>;

/** A standard method, as callers name it and as a repository does it. */
export interface Operation {
  /** The repository's name for it, and then LoopBack 3's aliases. */
  names: string[];
  /** The checks of its arguments, in the repository's order. */
  parameters: Parameter[];
  /** The wire has its two arguments the other way round. */
  swapped?: boolean;
  /** `DefaultCrudRepository` has no such method. */
  emulated?: boolean;
  /** By default the repository's method is called, and its result is sent. */
  run?(repository: Crud, args: unknown[], model: Model): Promise<unknown>;
}

/** LoopBack 3 answers a write with the record. */
function writeThenRead(method: string): NonNullable<Operation['run']> {
  return async (repository, [key, values, options], {idName, shape}) => {
    const row = values as Row;
    const {[idName]: stated = key} = row;
    if (stated !== key) {
      throw badRequest(
        `The id ${show(key)} cannot be changed to ${show(stated)}`,
      );
    }
    const read = (): Promise<unknown> =>
      repository.findById(key, undefined, options);
    const isReplacement = method === 'replaceById';
    const mayEraseHidden = isReplacement
      ? shape.hidesAnything()
      : Object.keys(row).some(
          name => row[name] && shape.embedded(name)?.hidesAnything(),
        );
    // The read and the write are not atomic, and hooks see the stored hidden
    // values, just as if the caller had used `findById` and `save`.
    const written = mayEraseHidden
      ? keepHidden(row, await read(), shape, isReplacement)
      : row;
    await repository[method](key, written, options);
    return read();
  };
}

function orCreate(method: string): Operation['run'] {
  return async (repository, [values, options], model) => {
    const key = (values as Row)[model.idName];
    return key !== undefined && (await repository.exists(key, options))
      ? writeThenRead(method)(repository, [key, values, options], model)
      : repository.create(values, options);
  };
}

/** LoopBack 3 answers a missing record with a count of 0, and not with an error. */
async function deleteById(repository: Crud, args: unknown[]): Promise<object> {
  try {
    await repository.deleteById(...args);
    return {count: 1};
  } catch (error) {
    if (codeOf(error) === ENTITY_NOT_FOUND) return {count: 0};
    throw error;
  }
}

export const OPERATIONS: Operation[] = [
  {names: ['find'], parameters: [filter]},
  {names: ['findOne'], parameters: [filter]},
  {names: ['findById'], parameters: [id, filter]},
  {names: ['exists'], parameters: [id]},
  {
    names: ['count'],
    parameters: [where],
    run: async (repository, args) =>
      ((await repository.count(...args)) as {count: number}).count,
  },
  {names: ['create'], parameters: [data]},
  {
    names: ['createAll'],
    parameters: [dataList],
    run: async (repository, args) =>
      (args[0] as Row[]).length > 0 ? repository.createAll(...args) : [],
  },
  {names: ['updateAll'], parameters: [data, where], swapped: true},
  {
    names: ['updateById', 'updateAttributes', 'patchAttributes'],
    parameters: [id, data],
    run: writeThenRead('updateById'),
  },
  {
    names: ['replaceById'],
    parameters: [id, data],
    run: writeThenRead('replaceById'),
  },
  {
    names: ['upsert', 'patchOrCreate', 'updateOrCreate'],
    parameters: [data],
    emulated: true,
    run: orCreate('updateById'),
  },
  {
    names: ['replaceOrCreate'],
    parameters: [data],
    emulated: true,
    run: orCreate('replaceById'),
  },
  {
    names: ['deleteById', 'destroyById', 'removeById'],
    parameters: [id],
    run: deleteById,
  },
  {names: ['deleteAll', 'destroyAll'], parameters: [where]},
];

/** Methods that take an entity, and what a caller's repository sends for them. */
export const SENT_AS = new Map([
  ['save', '"create" and "replaceById"'],
  ['update', '"updateById"'],
  ['delete', '"deleteById"'],
]);
