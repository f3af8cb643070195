import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {codeOf, isPlainObject} from '@loopwire/core/internal';
import {modelsError, ModelsErrorCodes} from '../errors';
import {Property, Row} from '../schema/types';
import {ENTITY_NOT_FOUND, WireError} from '../wire';
import {badReply, Client} from './client';
import {CALLED_AS, CallOptions, OMITTED_HIDDEN} from './model-methods';

interface Count {
  count: number;
}

/** Returns `fallback` for a 404, and throws any other error again. */
function ifNotFound<T>(error: unknown, fallback: T): T {
  const {statusCode, code} = error as Partial<WireError>;
  // An older backend sends only the status, and no code.
  const codes: unknown[] = [undefined, ENTITY_NOT_FOUND, 'MODEL_NOT_FOUND'];
  if (statusCode === 404 && codes.includes(code)) return fallback;
  throw error;
}

/** Implements the juggler's connector methods for one model, by calling a backend. */
export class RemoteModel {
  constructor(
    private readonly client: Client,
    private readonly name: string,
    private readonly idName: string,
    private readonly revive: (row: Row) => Row,
  ) {}

  async all(filter: Row, options: CallOptions): Promise<Row[]> {
    const {where, fields, order, limit, skip} = filter;
    const calledAs = options[CALLED_AS];
    if (calledAs !== 'findById' && calledAs !== 'findOne') {
      const args = [toWire({where, fields, order, limit, skip})];
      return this.toRecords('find', await this.call('find', args, options));
    }
    const id = this.idFor('findById', where as Row, options);
    const [method, args] =
      id === undefined
        ? ['findOne', [toWire({where, fields, order, skip})]]
        : ['findById', fields ? [id, {fields}] : [id]];
    const found = await this.fetchOne(method, args, options);
    return found ? [found] : [];
  }

  async fetchOne(
    method: string,
    args: unknown[],
    options: CallOptions,
  ): Promise<Row | null> {
    try {
      const found = await this.call(method, args, options);
      return found ? this.toRecords(method, [found])[0] : null;
    } catch (error) {
      return ifNotFound(error, null);
    }
  }

  async count(where: Row, options: CallOptions): Promise<number> {
    const id = this.idFor('exists', where, options);
    if (id === undefined) {
      return (await this.callForCount('count', [toWire(where)], options)).count;
    }
    const answer = await this.call('exists', [id], options);
    return (isPlainObject(answer) ? answer.exists : answer) ? 1 : 0;
  }

  /** Keeps the id out of `data`, which the juggler assigns once the id is read-only. */
  async create(data: Row, options: CallOptions): Promise<unknown> {
    Object.assign(data, await this.callForRecord('create', data, options));
    const id = data[this.idName];
    if (id) delete data[this.idName];
    return id;
  }

  async createAll(list: Row[], options: CallOptions): Promise<Row[]> {
    const answer = await this.call('create', [list], options);
    const {idName} = this;
    return this.toRecords('create', answer).map(row =>
      Object.defineProperty(row, idName, {enumerable: !row[idName]}),
    );
  }

  /** A repository's `updateById` arrives as `updateAll`, so either may be meant. */
  async update(where: Row, data: Row, options: CallOptions): Promise<Count> {
    const bulk = (): Promise<Count> =>
      this.callForCount('updateAll', [toWire(where), data], options);
    const id = onlyId(where, this.idName);
    if (id === undefined) return bulk();
    try {
      await this.updateAttributes(id, data, options);
      return {count: 1};
    } catch (error) {
      if (codeOf(error) !== ModelsErrorCodes.UNKNOWN_METHOD) {
        return ifNotFound(error, {count: 0});
      }
      return bulk().catch(second => {
        throw codeOf(second) === codeOf(error) ? error : second;
      });
    }
  }

  updateAttributes(
    id: unknown,
    data: Row,
    options: CallOptions,
  ): Promise<unknown> {
    return this.call('updateAttributes', [data], options, id);
  }

  replaceById(id: unknown, data: Row, options: CallOptions): Promise<unknown> {
    const sent = {...data};
    for (const name of options[OMITTED_HIDDEN] ?? []) delete sent[name];
    return this.call('replaceById', [id, sent], options);
  }

  save(data: Row, options: CallOptions): Promise<unknown> {
    return this.updateAttributes(data[this.idName], data, options);
  }

  updateOrCreate(data: Row, options: CallOptions): Promise<unknown> {
    return this.callForRecord('upsert', data, options);
  }

  replaceOrCreate(data: Row, options: CallOptions): Promise<unknown> {
    return this.callForRecord('replaceOrCreate', data, options);
  }

  async destroy(id: unknown, options: CallOptions): Promise<unknown> {
    const answer = await this.call('deleteById', [id], options).catch(error =>
      ifNotFound(error, {count: 0}),
    );
    return isPlainObject(answer) && 'count' in answer ? answer : {count: 1};
  }

  async destroyAll(where: Row, options: CallOptions): Promise<unknown> {
    const id = this.idFor('deleteById', where, options);
    return id === undefined
      ? this.callForCount('deleteAll', [toWire(where)], options)
      : this.destroy(id, options);
  }

  /** Returns the id if the call began as `method`, and no scope or hook widened it. */
  private idFor(method: string, where: Row, options: CallOptions): unknown {
    return options[CALLED_AS] === method
      ? onlyId(where, this.idName)
      : undefined;
  }

  private call(
    method: string,
    args: unknown[],
    options: CallOptions,
    id?: unknown,
  ): Promise<unknown> {
    const {token, transaction} = options;
    if (!transaction) {
      return this.client.call({model: this.name, id, method, args, token});
    }
    const message = 'A call over the broker cannot be part of a transaction';
    return Promise.reject(new LoopwireError(ErrorCodes.UNSUPPORTED, message));
  }

  private async callForRecord(
    method: string,
    data: Row,
    options: CallOptions,
  ): Promise<Row> {
    const answer = await this.call(method, [data], options);
    return this.toRecords(method, [answer])[0];
  }

  private toRecords(method: string, answer: unknown): Row[] {
    if (Array.isArray(answer) && answer.every(isPlainObject))
      return answer.map(this.revive);
    throw badReply(this.name, method, 'records');
  }

  private async callForCount(
    method: string,
    args: unknown[],
    options: CallOptions,
  ): Promise<Count> {
    const answer = await this.call(method, args, options);
    const count = isPlainObject(answer) ? answer.count : answer;
    if (typeof count === 'number') return {count};
    throw badReply(this.name, method, 'a count');
  }
}

/** Prepares a filter for JSON, which would turn the juggler's `RegExp`s into `{}`. */
function toWire(value: unknown, key?: string): unknown {
  if (Array.isArray(value)) return value.map(item => toWire(item));
  if (value instanceof RegExp) {
    if (key === 'regexp') return String(value);
    const message = `A RegExp cannot be sent in ${key ? `"${key}"` : 'a list'}: use {regexp: …}`;
    throw modelsError('INVALID_FILTER', message);
  }
  // JSON would make these null, which matches other records.
  if (typeof value === 'number' && !Number.isFinite(value)) {
    throw modelsError('INVALID_FILTER', `${value} cannot be sent in a filter`);
  }
  if (!isPlainObject(value)) return value;
  const copy: Row = {};
  for (const name in value) copy[name] = toWire(value[name], name);
  return copy;
}

/** Returns the id if `where` has no other condition. */
function onlyId(where: Row | undefined, idName: string): unknown {
  const id = where?.[idName];
  const scalar = typeof id === 'string' || typeof id === 'number';
  return scalar && Object.keys(where!).length === 1 ? id : undefined;
}

type Reviver = (value: unknown) => unknown;

function reviverFor(type: unknown): Reviver | undefined {
  if (type === Date) return value => new Date(value as string);
  if (type === Buffer) return value => Buffer.from(value as string);
  const item = Array.isArray(type) && reviverFor(type[0]);
  if (!item) return undefined;
  return value => (Array.isArray(value) ? value.map(v => v && item(v)) : value);
}

/** The juggler leaves it to a connector to restore what JSON cannot hold. */
export function reviverOf(
  properties: Record<string, Property>,
): (row: Row) => Row {
  const revivers = Object.entries(properties).flatMap(([name, {type}]) => {
    const revive = reviverFor(type);
    return revive ? [{name, revive}] : [];
  });
  return row => {
    for (const {name, revive} of revivers) {
      if (row[name] != null) row[name] = revive(row[name]);
    }
    return row;
  };
}
