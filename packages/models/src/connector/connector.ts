import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {createFailureReporter} from '@loopwire/core/internal';
import type {EventEmitter} from 'node:events';
import {Callback, Property, Row} from '../schema/types';
import {CONNECTOR_NAME, isPlain, WireRequest} from '../wire';
import {Client} from './client';
import {
  addFindByIdFastPath,
  recordCalledMethod,
  recordOmittedHidden,
} from './model-methods';
import {RemoteModel, reviverOf} from './remote-model';
import {readConnectorSettings} from './settings';

interface Model extends EventEmitter {
  modelName: string;
  settings: Row;
  definition: {idName(): string; properties: Record<string, Property>};
}

export interface DataSource extends EventEmitter {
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
export class RemoteConnector {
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
      recordCalledMethod(model as unknown as Row);
      recordOmittedHidden(model as unknown as Row);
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
    const given = isPlain(first)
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
