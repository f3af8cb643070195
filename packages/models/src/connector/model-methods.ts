import {areDataSourcesWatched, hasHook} from '@loopwire/core/data';
import {Shape} from '../schema/shape';
import {ModelClass, Row} from '../schema/types';

/** A key in a call's options: the model method that the application called. */
export const CALLED_AS = Symbol('loopwire.models.intent');

/** A key in `replaceById`'s options: the hidden properties that its data left out. */
export const OMITTED_HIDDEN = Symbol('loopwire.models.unset');

export interface CallOptions {
  [CALLED_AS]?: string;
  [OMITTED_HIDDEN]?: string[];
  token?: string;
  transaction?: unknown;
}

// The position of `options` among each method's arguments.
const OPTIONS_POSITIONS = {findById: 2, findOne: 1, exists: 1, deleteById: 1};

/**
 * The juggler turns `findById` and `findOne` into `find`, and so on. A backend
 * exposes them separately, so the original name is passed on in the options.
 */
export function recordCalledMethod(model: Row): void {
  for (const [name, position] of Object.entries(OPTIONS_POSITIONS)) {
    const original = model[name] as Function;
    model[name] = function (this: unknown, ...args: unknown[]): unknown {
      const callback = typeof args.at(-1) === 'function' ? [args.pop()] : [];
      while (args.length < position) args.push(undefined);
      const options = args[position] as CallOptions | undefined;
      if (!options?.[CALLED_AS])
        args[position] = {...options, [CALLED_AS]: name};
      return original.call(this, ...args, ...callback);
    };
  }
}

/**
 * The juggler fills a replacement with defaults. The default of a hidden property,
 * which the caller never received, must not overwrite the stored value.
 */
export function recordOmittedHidden(model: Row): void {
  const shape = Shape.of(model);
  const defaulted = [...(shape?.hidden ?? [])].filter(name => {
    const property = shape!.property(name);
    return (property?.default ?? property?.defaultFn) !== undefined;
  });
  if (defaulted.length === 0) return;
  const original = model.replaceById as Function;
  model.replaceById = function (this: unknown, ...args: unknown[]): unknown {
    const callback = typeof args.at(-1) === 'function' ? [args.pop()] : [];
    const [id, data, options] = args as [unknown, Row?, CallOptions?];
    const omitted = defaulted.filter(name => data?.[name] === undefined);
    const marked = {...options, [OMITTED_HIDDEN]: omitted};
    return original.call(this, id, data, marked, ...callback);
  };
}

const LOADED = {
  applySetters: false,
  applyDefaultValues: false,
  persisted: true,
};

/**
 * The juggler builds and checks a query for `findById`, which the backend then
 * does again. Where no hook or scope could change it, the id is sent at once.
 */
export function addFindByIdFastPath(
  target: object,
  fetchRow: (id: unknown, options: CallOptions) => Promise<Row | null>,
): void {
  const model = target as ModelClass & {findById: Function};
  const {findById} = model;
  const find = async (id: unknown, options: CallOptions): Promise<unknown> => {
    const row = await fetchRow(id, options);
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
      !hasHook(model, 'loaded') &&
      // The cache's `track` must see the query.
      !areDataSourcesWatched();
    return plain ? find(id, options ?? {}) : findById.apply(this, args);
  };
}
