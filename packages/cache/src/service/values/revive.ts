import type {ReadOptions} from '../types';

type Model = NonNullable<ReadOptions['model']> & {
  definition?: {properties?: Record<string, {type?: unknown}>};
};

/** Makes instances of `model` from a value that the caller owns. */
export function revive(value: unknown, model: Model): unknown {
  if (Array.isArray(value)) return value.map(item => revive(item, model));
  if (typeof value !== 'object' || value === null) return value;
  const data = value as Record<string, unknown>;
  // A LoopBack model's toJSON() turns its dates into text.
  const properties = model.definition?.properties ?? {};
  for (const [name, {type}] of Object.entries(properties)) {
    const item = data[name];
    if (typeof item === 'string' && isDateType(type)) {
      data[name] = new Date(item);
    }
  }
  return new model(data as never);
}

function isDateType(type: unknown): boolean {
  return type === Date || (typeof type === 'string' && /^date$/i.test(type));
}
