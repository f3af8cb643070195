import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {codeOf} from '@loopwire/core/internal';
import {ModelsErrorCodes} from '../errors';
import {Row} from '../schema/types';
import {isPlain} from '../wire';
import {Client} from './client';
import {onlyId, portable} from './filters';
import {CallOptions, INTENT, UNSET} from './intent';
import {badReply, isNotFound} from './replies';

interface Count {
  count: number;
}

function orElse<T>(fallback: T): (error: unknown) => T {
  return error => {
    if (isNotFound(error)) return fallback;
    throw error;
  };
}

/** One model's connector methods, as calls to a backend. */
export class RemoteModel {
  constructor(
    private readonly client: Client,
    private readonly name: string,
    private readonly idName: string,
    private readonly revive: (row: Row) => Row,
  ) {}

  async all(filter: Row, options: CallOptions): Promise<Row[]> {
    const {where, fields, order, limit, skip} = filter;
    const intent = options[INTENT];
    if (intent !== 'findById' && intent !== 'findOne') {
      const args = [portable({where, fields, order, limit, skip})];
      return this.records('find', await this.call('find', args, options));
    }
    const id = this.idFor('findById', where as Row, options);
    const found = await (id === undefined
      ? this.one('findOne', [portable({where, fields, order, skip})], options)
      : this.one('findById', fields ? [id, {fields}] : [id], options));
    return found ? [found] : [];
  }

  async one(
    method: string,
    args: unknown[],
    options: CallOptions,
  ): Promise<Row | null> {
    try {
      const found = await this.call(method, args, options);
      return found ? this.records(method, [found])[0] : null;
    } catch (error) {
      return orElse(null)(error);
    }
  }

  async count(where: Row, options: CallOptions): Promise<number> {
    const id = this.idFor('exists', where, options);
    if (id === undefined) {
      return (await this.counted('count', [portable(where)], options)).count;
    }
    const answer = await this.call('exists', [id], options);
    return (isPlain(answer) ? answer.exists : answer) ? 1 : 0;
  }

  /** The juggler makes the id read-only, and then assigns the rest of `data`. */
  async create(data: Row, options: CallOptions): Promise<unknown> {
    Object.assign(data, await this.record('create', data, options));
    const id = data[this.idName];
    if (id) delete data[this.idName];
    return id;
  }

  async createAll(list: Row[], options: CallOptions): Promise<Row[]> {
    const answer = await this.call('create', [list], options);
    const {idName} = this;
    return this.records('create', answer).map(row =>
      Object.defineProperty(row, idName, {enumerable: !row[idName]}),
    );
  }

  /** A repository's `updateById` arrives as `updateAll`, so either may be meant. */
  async update(where: Row, data: Row, options: CallOptions): Promise<Count> {
    const bulk = (): Promise<Count> =>
      this.counted('updateAll', [portable(where), data], options);
    const id = onlyId(where, this.idName);
    if (id === undefined) return bulk();
    try {
      await this.updateAttributes(id, data, options);
      return {count: 1};
    } catch (error) {
      if (codeOf(error) !== ModelsErrorCodes.UNKNOWN_METHOD) {
        return orElse({count: 0})(error);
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
    for (const name of options[UNSET] ?? []) delete sent[name];
    return this.call('replaceById', [id, sent], options);
  }

  save(data: Row, options: CallOptions): Promise<unknown> {
    return this.updateAttributes(data[this.idName], data, options);
  }

  updateOrCreate(data: Row, options: CallOptions): Promise<unknown> {
    return this.record('upsert', data, options);
  }

  replaceOrCreate(data: Row, options: CallOptions): Promise<unknown> {
    return this.record('replaceOrCreate', data, options);
  }

  async destroy(id: unknown, options: CallOptions): Promise<unknown> {
    const answer = await this.call('deleteById', [id], options).catch(
      orElse({count: 0}),
    );
    return isPlain(answer) && 'count' in answer ? answer : {count: 1};
  }

  async destroyAll(where: Row, options: CallOptions): Promise<unknown> {
    const id = this.idFor('deleteById', where, options);
    return id === undefined
      ? this.counted('deleteAll', [portable(where)], options)
      : this.destroy(id, options);
  }

  /** The id, if the call began as `method` and no scope or hook added to it. */
  private idFor(method: string, where: Row, options: CallOptions): unknown {
    return options[INTENT] === method ? onlyId(where, this.idName) : undefined;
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

  private async record(
    method: string,
    data: Row,
    options: CallOptions,
  ): Promise<Row> {
    return this.records(method, [await this.call(method, [data], options)])[0];
  }

  private records(method: string, answer: unknown): Row[] {
    if (Array.isArray(answer) && answer.every(isPlain))
      return answer.map(this.revive);
    throw badReply({model: this.name, method}, 'records');
  }

  private async counted(
    method: string,
    args: unknown[],
    options: CallOptions,
  ): Promise<Count> {
    const answer = await this.call(method, args, options);
    const count = isPlain(answer) ? answer.count : answer;
    if (typeof count === 'number') return {count};
    throw badReply({model: this.name, method}, 'a count');
  }
}
