import type {Ajv, JsonSchema, ModelClass} from './types';

// The service works without LoopBack, so it is loaded when a schema needs it.
function load<T>(name: string): T {
  return require(name);
}

interface Rest {
  RestApplication: new () => {getSync(key: unknown): (options: object) => Ajv};
  RestBindings: {AJV_FACTORY: unknown};
}

interface ModelMetadata {
  title?: string;
  description?: string;
  jsonSchema?: JsonSchema;
}

interface Repository {
  ModelMetadataHelper: {getModelMetadata(model: Function): ModelMetadata};
}

/** Creates LoopBack's default Ajv, which only an application's bindings expose. */
export function defaultAjv(): Ajv {
  const rest = load<Rest>('@loopback/rest');
  return new rest.RestApplication().getSync(rest.RestBindings.AJV_FACTORY)({});
}

/** Returns the title, description and `jsonSchema` that `@model` was given. */
export function metadataOf(model: ModelClass): ModelMetadata {
  const repository = load<Repository>('@loopback/repository');
  return repository.ModelMetadataHelper.getModelMetadata(model);
}
