import {Shape} from '../schema/shape';
import {Row} from '../schema/types';

/** In the options of a call: the model's method that it began as. */
export const INTENT = Symbol('loopwire.models.intent');

/** In the options of a replacement: hidden properties that its data left out. */
export const UNSET = Symbol('loopwire.models.unset');

export interface CallOptions {
  [INTENT]?: string;
  [UNSET]?: string[];
  token?: string;
  transaction?: unknown;
}

// Each method, and the place of `options` among its arguments.
const METHODS = {findById: 2, findOne: 1, exists: 1, deleteById: 1};

/**
 * The juggler reduces `findById` and `findOne` to `find`, and so on. A backend
 * exposes them one by one, so the first name is carried along.
 */
export function keepIntent(model: Row): void {
  for (const [name, place] of Object.entries(METHODS)) {
    const original = model[name] as Function;
    model[name] = function (this: unknown, ...args: unknown[]): unknown {
      const callback = typeof args.at(-1) === 'function' ? [args.pop()] : [];
      while (args.length < place) args.push(undefined);
      const options = args[place] as CallOptions | undefined;
      if (!options?.[INTENT]) args[place] = {...options, [INTENT]: name};
      return original.call(this, ...args, ...callback);
    };
  }
}

/**
 * The juggler fills a replacement with defaults. That of a hidden property,
 * which the caller never received, would overwrite the stored value.
 */
export function noteUnset(model: Row): void {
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
    const unset = defaulted.filter(name => data?.[name] === undefined);
    const marked = {...options, [UNSET]: unset};
    return original.call(this, id, data, marked, ...callback);
  };
}
