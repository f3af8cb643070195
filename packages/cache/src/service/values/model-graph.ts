interface Definition {
  properties?: object;
  relations?: object;
  settings: {strict?: unknown; hiddenProperties?: string[]};
}

/** Gives `undefined` for an object that is not a LoopBack model. */
export function definitionOf(value: object): Definition | undefined {
  const {definition} = Object(value.constructor) as {definition?: Definition};
  return definition?.settings ? definition : undefined;
}

/**
 * Tells whether a LoopBack model holds over `max` models and items. Its `toJSON()`
 * converts them all in one call, and a shared model once for each reference to it.
 */
export function holdsMoreThan(model: object, max: number): boolean {
  let left = max;
  const isPastMax = (value: unknown): boolean => {
    if (typeof value !== 'object' || value === null) return false;
    if (Array.isArray(value)) {
      return (left -= value.length) < 0 || value.some(isPastMax);
    }
    const definition = definitionOf(value);
    if (!definition) return false;
    const {properties = {}, relations = {}, settings} = definition;
    const fields = value as Record<string, unknown>;
    for (const key in fields) {
      const item = fields[key];
      if (typeof item !== 'object') continue;
      const isConverted =
        key in properties || key in relations || settings.strict === false;
      if (isConverted && isPastMax(item)) return true;
    }
    return --left < 0;
  };
  return isPastMax(model);
}
