import type {SentEvent} from '@loopwire/core/loopback';
import {Shape} from '../schema/shape';
import {EntityClass, Repository} from '../schema/types';
import {changesTopic} from '../wire';

/** Describes the change feed's topics, for pubsub's AsyncAPI document. */
export class ChangeEvents {
  private readonly seen = new WeakSet<EntityClass>();
  // Tenants may each have their own class for one model, which is listed once.
  private readonly models = new Map<string, [string, EntityClass]>();

  constructor(private readonly prefix: string) {}

  add({entityClass, modelClass: {modelName}}: Repository): void {
    if (this.seen.has(entityClass)) return;
    this.seen.add(entityClass);
    const names = Object.keys(entityClass.definition.properties);
    this.models.set(String([modelName, names]), [modelName, entityClass]);
  }

  list(): SentEvent[] {
    return [...this.models.values()].flatMap(([name, model]) => {
      const {target, where} = idSchemasOf(Shape.of(model)!);
      const data = {'x-ts-type': model};
      const event = (type: string, rest: object): SentEvent => {
        const properties = {
          target,
          type: {type: 'string', const: type},
          ...rest,
        };
        const required = Object.keys(properties);
        return {
          name: `${name}.${type}`,
          description: `A record was ${type}d.`,
          topic: `${changesTopic(this.prefix, name)}/{id}/${type}`,
          headers: ['datasource'],
          schema: {type: 'object', properties, required},
        };
      };
      return [
        event('create', {data}),
        event('update', {data}),
        event('remove', {where}),
      ];
    });
  }
}

function idSchemasOf(shape: Shape): {target: object; where: object} {
  const ids = Object.entries(shape.definition.properties)
    .filter(([, property]) => property.id)
    .map(([name]) => {
      // A number is sent as text where JSON would round it.
      const type =
        shape.kindOf(name) === 'number' ? ['number', 'string'] : 'string';
      return [name, {type}] as const;
    });
  const where = {type: 'object', properties: Object.fromEntries(ids)};
  return {target: ids.length > 1 ? where : (ids[0]?.[1] ?? {}), where};
}
