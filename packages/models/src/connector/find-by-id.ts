import {hasHook} from '../schema/hooks';
import {ModelClass} from '../schema/types';
import {CallOptions} from './intent';
import {RemoteModel} from './remote-model';

const LOADED = {
  applySetters: false,
  applyDefaultValues: false,
  persisted: true,
};

/**
 * The juggler builds and checks a query for `findById`, which the backend then
 * does again. Where no hook or scope could change it, the id is sent at once.
 */
export function shortenFindById(
  target: object,
  remote: RemoteModel,
  connect: () => unknown,
): void {
  const model = target as ModelClass & {findById: Function};
  const {findById} = model;
  const find = async (id: unknown, options: CallOptions): Promise<unknown> => {
    connect();
    const row = await remote.one('findById', [id], options);
    return row && new model(row, {...LOADED});
  };
  model.findById = function (this: unknown, ...args: unknown[]): unknown {
    const [id, filter, options = {}] = args;
    const plain =
      this === model &&
      args.length <= 3 &&
      (typeof id === 'string' ? id !== '' : Number.isFinite(id)) &&
      filter === undefined &&
      typeof options === 'object' &&
      !model.settings.scope &&
      !hasHook(model, 'access') &&
      !hasHook(model, 'loaded');
    return plain ? find(id, options ?? {}) : findById.apply(this, args);
  };
}
