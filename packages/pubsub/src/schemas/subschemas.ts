import type {JsonSchema} from './types';

const HOLDS_SCHEMAS = new Set([
  ...['additionalItems', 'additionalProperties', 'contains', 'items'],
  ...['allOf', 'anyOf', 'else', 'if', 'not', 'oneOf', 'propertyNames', 'then'],
]);
const NAMES_SCHEMAS = new Set([
  ...['$defs', 'definitions', 'dependencies'],
  ...['patternProperties', 'properties'],
]);

/** Copies a schema, and replaces each schema that is directly inside it. */
export function mapSubschemas(
  schema: JsonSchema,
  replace: (inner: JsonSchema) => JsonSchema,
): JsonSchema {
  const visit = (value: unknown): unknown => {
    if (Array.isArray(value)) return value.map(visit);
    return typeof value === 'object' && value ? replace(value) : value;
  };
  return mapValues(schema, (value, key) => {
    if (NAMES_SCHEMAS.has(key)) return mapValues(Object(value), visit);
    return HOLDS_SCHEMAS.has(key) ? visit(value) : value;
  });
}

/** Lists a schema and all that are inside it, the outer ones first. */
export function subschemasOf(root: JsonSchema): Set<JsonSchema> {
  const all = new Set([root]);
  for (const each of all) mapSubschemas(each, inner => all.add(inner));
  return all;
}

/** Collects the `definitions` at any depth. Of two with one name, the outer wins. */
export function definitionsIn(root: JsonSchema): Record<string, JsonSchema> {
  const all = [...subschemasOf(root)].map(each => each.definitions);
  return Object.assign({}, ...all.reverse());
}

function mapValues(
  object: object,
  map: (value: unknown, key: string) => unknown,
): JsonSchema {
  return Object.fromEntries(
    Object.entries(object).map(([key, value]) => [key, map(value, key)]),
  );
}

/** Returns a name that is no key of `taken`, and that needs no escape in a `$ref`. */
export function uniqueName(wanted: string, taken: object): string {
  const words = wanted.match(/[A-Za-z\d-]+/g) ?? ['unnamed'];
  const base = words.join('_');
  let name = base;
  // `in` also avoids inherited keys such as `constructor`, which trip readers up.
  for (let count = 2; name in taken; count++) name = `${base}_${count}`;
  return name;
}
