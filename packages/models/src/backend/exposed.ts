import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {is, show} from '@loopwire/core/internal';
import {modelsError} from '../errors';
import {Shape} from '../schema/shape';
import {Repository} from '../schema/types';
import {visible} from '../schema/visible';
import {STATIC, WireRequest} from '../wire';
import {Included, includedBy} from './filters';
import {badRequest} from './messages';
import {Crud, filter, id, Operation, OPERATIONS, SENT_AS} from './operations';

/** A request that has been checked, and waits to be authorized. */
export interface Call {
  method: string;
  /** The arguments of each repository call: several if a list is created one by one. */
  argumentLists: unknown[][];
  included: Included[];
  run(repository: Crud, principal: unknown): Promise<unknown>;
}

export class ExposedRepository {
  readonly name: string;
  readonly idName: string;
  readonly shape: Shape;
  /** The exposed standard methods, under each of their names. */
  readonly standard = new Map<string, Operation>();
  private readonly custom = new Set<string>();

  constructor(
    readonly repository: Repository,
    methods: string[],
    readonly forPrincipal?: (principal: unknown) => Promise<object>,
  ) {
    this.name = repository.modelClass.modelName;
    [this.idName] = repository.modelClass.definition.idNames();
    this.shape = Shape.of(repository.entityClass)!;
    for (const name of is.list(is.text)(methods, 'methods')) this.allow(name);
  }

  /** Checks a request's method and arguments, or throws a 4xx error. */
  prepare(request: WireRequest): Call {
    const {method, args} = request;
    if (this.custom.has(method)) return this.prepareCustom(request);
    const isList = method === 'create' && Array.isArray(args[0]);
    const operation =
      (isList ? this.standard.get('createAll') : undefined) ??
      this.standard.get(method);
    if (!operation) {
      const message = `${this.name} exposes no method ${show(method)}`;
      throw modelsError('UNKNOWN_METHOD', message);
    }
    const [name] = operation.names;
    const given = this.argumentsOf(request, operation);
    const oneByOne = isList && name === 'create';
    const lists = oneByOne ? (given[0] as unknown[]).map(v => [v]) : [given];
    // Drop any further argument: it would be `options`, which no caller may set.
    const argumentLists = lists.map(list =>
      operation.parameters.map((check, index) => check(list[index], this)),
    );
    const run: Call['run'] = async (repository, principal) => {
      const results = [];
      for (const list of argumentLists) {
        const fullArgs = [...list, principal === undefined ? {} : {principal}];
        results.push(
          await (operation.run?.(repository, fullArgs, this) ??
            repository[name](...fullArgs)),
        );
      }
      return visible(oneByOne ? results : results[0], this.shape);
    };
    const position = operation.parameters.indexOf(filter);
    const included =
      position < 0 ? [] : includedBy(argumentLists[0][position], this.shape);
    return {method: name, argumentLists, included, run};
  }

  private prepareCustom({method, args, id: topicId}: WireRequest): Call {
    const onRecord = topicId !== undefined && topicId !== STATIC;
    const fullArgs = onRecord ? [id(topicId, this), ...args] : args;
    const run: Call['run'] = async repository =>
      visible(await repository[method](...fullArgs), undefined, this.shape);
    return {method, argumentLists: [fullArgs], included: [], run};
  }

  /** Puts the topic's id, and the wire's arguments, in the repository's order. */
  private argumentsOf(request: WireRequest, operation: Operation): unknown[] {
    const {method, args, id: topicId} = request;
    if (method.endsWith('Attributes')) return [topicId, ...args];
    if (topicId === undefined || topicId === STATIC) {
      if (!operation.swapped) return args;
      return args.length > 1 ? [args[1], args[0]] : args;
    }
    if (operation.parameters[0] !== id) {
      throw badRequest(`${method} is static, and takes no id in the key`);
    }
    if (typeof args[0] === 'object' || args.length === 0)
      return [topicId, ...args];
    if (String(args[0]) === String(topicId)) return args;
    throw badRequest(
      `The key has the id ${show(topicId)}, and "args" has ${show(args[0])}`,
    );
  }

  private allow(name: string): void {
    const methods = this.repository as unknown as Partial<Crud>;
    const defined =
      typeof methods[name] === 'function' &&
      !(name in {}) &&
      !/^(?:model|entity)Class$/.test(name);
    const operation = OPERATIONS.find(({names}) => names.includes(name));
    if (operation) {
      // Prefer the repository's own method, such as an `upsert`, to our emulation.
      const own = operation.emulated && operation.names.find(n => methods[n]);
      const chosen: Operation = own
        ? {...operation, run: (target, args) => target[own](...args)}
        : operation;
      for (const alias of operation.names) this.standard.set(alias, chosen);
    } else if (defined && !SENT_AS.has(name)) {
      this.custom.add(name);
    } else {
      const problem = SENT_AS.has(name)
        ? `reaches the backend as ${SENT_AS.get(name)}, so expose that`
        : 'is not a method of the repository';
      const message = `${show(name)} ${problem}`;
      throw new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
    }
  }
}
