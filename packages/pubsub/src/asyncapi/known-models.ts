import {Context, MetadataInspector} from '@loopback/core';
import {hiddenPropertiesOf} from '@loopwire/core/data';
import {fieldsOf, isModel} from '../schemas/fields';
import {metadataOf} from '../schemas/loopback';
import {schemaOfField} from '../schemas/model-schema';
import {JsonSchema, ModelClass} from '../schemas/types';

const TITLE_SUFFIX = /^(?:$|Partial|Optional_|Excluding_|WithRelations)/;

/**
 * An OpenAPI schema describes a model as a request has it: with its hidden
 * properties, and without nulls. This class finds the model that such a schema
 * was made from, and corrects both.
 */
export class KnownModels {
  private readonly all = new Set<ModelClass>();

  /** Adds the application's models, and those of its repositories. */
  async addBound(context: Context): Promise<void> {
    for (const {key} of context.find(/^(?:models|repositories)\.[^:]+$/)) {
      // Skip a repository that cannot be resolved outside a request.
      const value = await context.get<unknown>(key).catch(() => undefined);
      this.add(Object(value).entityClass ?? value);
    }
  }

  addUsedBy(target: Function, method: string): void {
    const types = MetadataInspector.getDesignTypeForMethod(
      target.prototype,
      method,
    );
    this.add(types?.returnType);
    for (const type of types?.parameterTypes ?? []) this.add(type);
  }

  add(model: unknown): void {
    if (!isModel(model) || this.all.has(model)) return;
    this.all.add(model);
    for (const {type} of fieldsOf(model).values()) this.add(type);
  }

  /** Widens a schema to what instances really hold, such as a database's nulls. */
  withNulls(schema: JsonSchema): JsonSchema {
    const [model] = this.sourcesOf(schema);
    if (!model) return schema;
    const properties = {...schema.properties};
    for (const [name, field] of fieldsOf(model)) {
      if (!Object.hasOwn(properties, name) || field.isRelation) continue;
      const given = properties[name];
      properties[name] = schemaOfField(field, () => given.items ?? given);
    }
    return {...schema, properties};
  }

  withoutHidden(schema: JsonSchema): JsonSchema {
    const models = this.sourcesOf(schema);
    if (models.length === 0) return schema;
    const hidden = new Set(
      models.flatMap(model => [...hiddenPropertiesOf(model.definition)]),
    );
    const isShown = (name: string): boolean => !hidden.has(name);
    const properties = Object.entries(schema.properties);
    const title = schema.title.replace(/(?:Optional|Excluding)_.*/, '');
    return {
      ...schema,
      title: hidden.size > 0 ? title : schema.title,
      properties: Object.fromEntries(properties.filter(([it]) => isShown(it))),
      required: schema.required?.filter(isShown),
    };
  }

  private sourcesOf(schema: JsonSchema): ModelClass[] {
    if (!schema.properties || !schema.title) return [];
    return [...this.all].filter(model => isMadeFrom(schema, model));
  }
}

function isMadeFrom(schema: JsonSchema, model: ModelClass): boolean {
  const {title = model.name} = metadataOf(model);
  const typeNames = String(schema['x-typescript-type']).split(/[^\w$]+/);
  const isNamed =
    typeNames.some(name => name.replace(/WithRelations$/, '') === model.name) ||
    (schema.title.startsWith(title) &&
      TITLE_SUFFIX.test(schema.title.slice(title.length)));
  // Another model may have the same name. LoopBack adds `foreignKey` itself.
  const fields = fieldsOf(model);
  return (
    isNamed &&
    Object.keys(schema.properties).every(
      name => fields.has(name) || name === 'foreignKey',
    )
  );
}
