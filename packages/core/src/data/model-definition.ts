import {isPlainObject} from '../objects';

interface Definition {
  properties: Record<string, {hidden?: unknown}>;
  settings: {hiddenProperties?: unknown; hidden?: unknown};
}

function namesIn(setting: unknown): string[] {
  if (typeof setting === 'string') return [setting];
  if (Array.isArray(setting)) return setting as string[];
  const flags = Object.entries(setting ?? {});
  return flags.filter(([, on]) => on).map(([name]) => name);
}

/** The properties that a model hides, in any of the ways that LoopBack offers. */
export function hiddenPropertiesOf({
  settings,
  properties,
}: Definition): Set<string> {
  return new Set([
    ...namesIn(settings.hiddenProperties),
    ...namesIn(settings.hidden),
    ...Object.keys(properties).filter(name => properties[name].hidden),
  ]);
}

/** The model class that a property's type names, alone or in a list. */
export function modelIn<M>(type: unknown): M | undefined {
  if (Array.isArray(type)) return modelIn(type[0]);
  if (typeof type !== 'function') return undefined;
  if ('definition' in type) return type as M;
  // A type resolver is an arrow function, and only those have no prototype.
  return type.prototype ? undefined : modelIn(type());
}

/** Gives the name of a model class's table, or a given name without its quotes and spaces. */
export function tableNameOf(table: unknown): string | undefined {
  if (typeof table === 'string') {
    const parts = table
      .split('.')
      .map(part => part.trim().replace(/^(["`])(.*)\1$/s, '$2'));
    return parts.join('.') || undefined;
  }
  const {name, settings = {}} = Object(Object(table).definition);
  if (typeof name !== 'string') return undefined;
  // A connector's own settings are under its name, which only a datasource would tell.
  const places = [...Object.values(settings).filter(isPlainObject), settings];
  const named = places.map(
    each => each.table ?? each.tableName ?? each.collection,
  );
  return named.find(each => typeof each === 'string') ?? name;
}
