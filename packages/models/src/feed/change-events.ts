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
      const event = (type: string, was: string, rest: object): SentEvent => {
        const properties = {
          target,
          type: {type: 'string', const: type},
          ...rest,
        };
        return {
          name: `${name}.${type}`,
          description: `A record was ${was}.`,
          topic: `${changesTopic(this.prefix, name)}/{id}/${type}`,
          headers: ['datasource'],
          schema: {
            type: 'object',
            properties,
            required: Object.keys(properties),
          },
        };
      };
      return [
        event('create', 'created', {data}),
        event('update', 'updated', {data}),
        event('remove', 'removed', {where}),
      ];
    });
  }
}

function idSchemasOf(shape: Shape): {target: object; where: object} {
  const ids = Object.entries(shape.definition.properties)
    .filter(([, property]) => property.id)
    .map(([name]) => {
      // A number is sent as text where JSON would round it.
      const isNumber = shape.kindOf(name) === 'number';
      return [
        name,
        {type: isNumber ? ['number', 'string'] : 'string'},
      ] as const;
    });
  const where = {type: 'object', properties: Object.fromEntries(ids)};
  return {target: ids.length > 1 ? where : (ids[0]?.[1] ?? {}), where};
}
