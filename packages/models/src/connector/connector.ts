import {encodeTopicLevel, ErrorCodes, LoopwireError} from '@loopwire/core';
import {attachConnector, idText} from '@loopwire/core/data';
import {createFailureReporter, isPlainObject} from '@loopwire/core/internal';
import type {IteratorOptions, PubSubIterator} from '@loopwire/pubsub';
import type {EventEmitter} from 'node:events';
import {asRepository} from '../schema/shape';
import {Callback, Property, Row} from '../schema/types';
import {Change, RepositoryLike} from '../types';
import {changesTopic, CONNECTOR_NAME, WireRequest} from '../wire';
import {Client} from './client';
import {
  addFindByIdFastPath,
  recordCalledMethod,
  recordOmittedHidden,
} from './model-methods';
import {RemoteModel, reviverOf} from './remote-model';
import {readConnectorSettings} from './settings';

interface Model extends EventEmitter, Row {
  modelName: string;
  settings: Row;
  definition: {idName(): string; properties: Record<string, Property>};
}

interface DataSource extends EventEmitter {
  settings: object;
  connected: boolean;
}

const METHODS = [
  'all',
  'count',
  'create',
  'createAll',
  'update',
  'updateAttributes',
  'replaceById',
  'save',
  'updateOrCreate',
  'replaceOrCreate',
  'destroy',
  'destroyAll',
] as const;

/** Calls back outside the promise, so that the callback's throw is not swallowed. */
function settle(work: Promise<unknown>, done: Callback): void {
  work.then(
    result => process.nextTick(done, null, result),
    error => process.nextTick(done, error),
  );
}

/** A juggler connector whose database is a backend. It connects at the first call. */
class RemoteConnector {
  readonly name = CONNECTOR_NAME;
  readonly multiInsertSupported = true;
  private readonly client: Client;
  private readonly models = new Map<string, RemoteModel>();

  constructor(readonly dataSource: DataSource) {
    this.client = new Client(
      readConnectorSettings(dataSource.settings),
      createFailureReporter(dataSource, 'models'),
    );
    for (const name of METHODS) {
      const method: Function = RemoteModel.prototype[name];
      const call = (model: string, ...args: unknown[]): void => {
        const done = args.pop() as Callback;
        settle(method.apply(this.models.get(model), args), done);
      };
      // The juggler reads a method's `length` to tell whether it takes options.
      Object.defineProperty(call, 'length', {value: method.length + 2});
      Object.assign(this, {[name]: call});
    }
  }

  getTypes(): string[] {
    return ['db', 'remote'];
  }

  define({model}: {model: Model}): void {
    const {modelName, definition} = model;
    const remote = new RemoteModel(
      this.client,
      modelName,
      definition.idName(),
      reviverOf(definition.properties),
    );
    this.models.set(modelName, remote);
    // This makes `create` return what the backend's defaults and hooks have set.
    model.settings.updateOnLoad = true;
    model.once('dataAccessConfigured', () => {
      recordCalledMethod(model);
      recordOmittedHidden(model);
      addFindByIdFastPath(model, (id, options) => {
        this.activate();
        return remote.fetchOne('findById', [id], options);
      });
    });
  }

  disconnect(done: Callback): void {
    settle(this.client.close(), done);
  }

  ping(done: Callback): void {
    settle(this.activate().ping(), done);
  }

  /** Takes `(model, method, ...args)`, or `({model, method, id, args, token})`. */
  execute(...all: unknown[]): void {
    const done = all.pop() as Callback;
    const [first, name, ...rest] = all;
    const given = isPlainObject(first)
      ? first
      : {model: first, method: name, args: rest};
    const {model, method, args = []} = given;
    if (
      typeof model !== 'string' ||
      typeof method !== 'string' ||
      !Array.isArray(args)
    ) {
      throw new LoopwireError(
        ErrorCodes.INVALID_ARGUMENT,
        'execute takes (model, method, ...args) or ({model, method, id, args, token})',
      );
    }
    settle(this.activate().call({...given, args} as WireRequest), done);
  }

  /** Marks the datasource as connected, so that stopping it closes the client. */
  activate(): Client {
    this.dataSource.connected = true;
    return this.client;
  }
}

/** The juggler calls this for `connector: '@loopwire/models'`. */
export function initialize(dataSource: object, callback?: () => void): void {
  const source = dataSource as DataSource;
  attachConnector(source, new RemoteConnector(source));
  callback?.();
}

/**
 * A datasource's `connector`, for repositories that another application stores.
 *
 * @example
 * ```ts
 * new juggler.DataSource({connector: ModelsConnector, url: 'amqp://localhost'});
 * ```
 */
export const ModelsConnector = {name: CONNECTOR_NAME, initialize};

/** The options of `changeStream`: `id`, and those of pubsub's `asyncIterator`. */
export interface ChangeStreamOptions extends Omit<IteratorOptions, 'raw'> {
  /** Only this record's changes. */
  id?: unknown;
}

/** Iterates over the changes of a repository on a `ModelsConnector` datasource. */
export function changeStream<T = Record<string, unknown>, ID = unknown>(
  repository: RepositoryLike,
  {id, ...options}: ChangeStreamOptions = {},
): PubSubIterator<Change<T, ID>> {
  const {modelClass} = asRepository(repository);
  const connector = modelClass.getConnector();
  if (!(connector instanceof RemoteConnector)) {
    const message = `${modelClass.modelName} is not a remote repository: subscribe to its change topics instead`;
    throw new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
  }
  const client = connector.activate();
  const base = changesTopic(client.settings.prefix, modelClass.modelName);
  const level = id === undefined ? '#' : `${encodeTopicLevel(idText(id))}/+`;
  return client.service().asyncIterator(`${base}/${level}`, options);
}
