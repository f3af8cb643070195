import {Shape} from './shape';
import {Row} from './types';

/**
 * A copy of a value as JSON data, without hidden properties at any depth. An
 * entity's own `toJSON()` is not enough: it keeps those of embedded models.
 *
 * @param shape - The model that `value` is taken for, if it is a plain object.
 * @param everywhere - The model that any plain object of no known model is taken
 * for, at any depth.
 */
export function visible(
  value: unknown,
  shape?: Shape,
  everywhere?: Shape,
): unknown {
  if (typeof value === 'bigint') return String(value);
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) {
    return value.map(item => visible(item, shape, everywhere));
  }
  const own = Shape.of(value.constructor);
  const {toJSON} = value as {toJSON?: unknown};
  const json: unknown =
    typeof toJSON === 'function' ? toJSON.call(value) : value;
  if (typeof json !== 'object' || json === null || Array.isArray(json)) {
    return visible(json, own ?? shape);
  }
  const model = own ?? shape ?? everywhere;
  const copy: Row = {};
  for (const [name, item] of Object.entries(json)) {
    if (item === undefined || typeof item === 'function') continue;
    if (name === '__proto__' || model?.hidden.has(name)) continue;
    copy[name] =
      typeof item === 'object'
        ? visible(
            item,
            model?.embedded(name) ?? model?.related(name),
            own ? undefined : everywhere,
          )
        : visible(item);
  }
  return copy;
}
