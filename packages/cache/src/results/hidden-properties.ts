// A model's hidden properties are not in its JSON, and so in no store. An interceptor
// may still read one, as to check the owner, so this process keeps them in memory.
import {Indescribable} from '../service/values/describe';
import {definitionOf} from '../service/values/model-graph';

/** The hidden properties of one model in a result. */
export interface HiddenFields {
  /** The keys that lead from the result to the model. */
  path: (string | number)[];
  prototype: object;
  fields: Record<string, unknown>;
}

/** All the hidden properties in a result, and an estimate of their bytes. */
export interface HiddenValues {
  models: HiddenFields[];
  size: number;
}

/** A response keeps its hidden values under this symbol, so that no store gets them. */
export const HIDDEN_VALUES = Symbol('loopwire.cache.hiddenValues');

/** On a restored object, this lists the fields that were not in its JSON. */
const ADDED = Symbol('loopwire.cache.hidden');

/**
 * Lists the properties that a model has, and that its JSON leaves out. LoopBack's
 * own `toJSON()` also leaves out those that a strict model does not declare.
 */
export function hiddenNamesOf(model: object, isStock: boolean): string[] {
  const definition = definitionOf(model);
  if (!definition) return [];
  const {settings, properties = {}, relations = {}} = definition;
  const listed = ([] as string[]).concat(settings.hiddenProperties ?? []);
  const names = listed.filter(name => name in model);
  if (!isStock || settings.strict === false) return names;
  for (const name of Object.keys(model)) {
    const isDeclared =
      Object.hasOwn(properties, name) || Object.hasOwn(relations, name);
    if (!isDeclared) names.push(name);
  }
  return names;
}

/** Gives the models in a restored result their hidden properties back. */
export function addHidden(result: unknown, {models}: HiddenValues): void {
  for (const {path, prototype, fields} of models) {
    const model = path.reduce((parent, key) => Object(parent)[key], result);
    // A `toJSON()` may have left the model out, or made something else of it.
    if (typeof model !== 'object' || !model || Array.isArray(model)) continue;
    // Any other class would send the properties to the client.
    if (!Object.prototype.isPrototypeOf.call(prototype, model)) {
      throw new Indescribable('holds a model that has lost its class');
    }
    const isConverted = (model as {toJSON?: unknown}).toJSON === visibleFields;
    const names = Object.keys(fields).filter(
      name => !Object.hasOwn(model, name),
    );
    for (const name of names) define(model, name, fields[name]);
    if (isConverted) define(model, ADDED, names);
  }
}

/** The `toJSON()` of a restored object whose fields are its JSON already. */
export function visibleFields(this: object): object {
  const {[ADDED]: added, ...fields} = this as Record<string | symbol, unknown>;
  for (const name of (added ?? []) as string[]) delete fields[name];
  return fields;
}

// An assignment would run the class's setter, which may hash a password again.
function define(model: object, name: PropertyKey, value: unknown): void {
  const flags = {writable: true, enumerable: true, configurable: true};
  Object.defineProperty(model, name, {value, ...flags});
}
