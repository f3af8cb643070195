import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {
  hiddenPropertiesOf,
  isSequelizeBacked,
  modelIn,
} from '@loopwire/core/data';
import {Definition, EntityClass, Property, Repository} from './types';

const shapes = new WeakMap<Definition, Shape>();

/** What a model hides, and which of its properties hold other models. */
export class Shape {
  readonly hidden: ReadonlySet<string>;
  private readonly inner = new Map<string, Shape | undefined>();

  private constructor(readonly definition: Definition) {
    this.hidden = hiddenPropertiesOf(definition);
  }

  /** Gives `undefined` for anything but a LoopBack model class. */
  static of(model: unknown): Shape | undefined {
    const definition = (model as Partial<EntityClass> | undefined)?.definition;
    if (!definition?.properties || !definition.settings) return undefined;
    let shape = shapes.get(definition);
    if (!shape) shapes.set(definition, (shape = new Shape(definition)));
    return shape;
  }

  property(name: string): Property | undefined {
    const {properties} = this.definition;
    return Object.hasOwn(properties, name) ? properties[name] : undefined;
  }

  /** The name of a property's type in lower case, such as `number`. */
  kindOf(name: string): string | undefined {
    const type = this.property(name)?.type;
    const text = typeof type === 'function' ? type.name : type;
    return typeof text === 'string' ? text.toLowerCase() : undefined;
  }

  /** The model that a property holds, alone or in a list. */
  embedded(name: string): Shape | undefined {
    if (this.inner.has(name)) return this.inner.get(name);
    const property = this.property(name);
    if (!property) return undefined;
    const shape = Shape.of(modelIn(property.itemType ?? property.type));
    this.inner.set(name, shape);
    return shape;
  }

  related(name: string): Shape | undefined {
    const {relations = {}} = this.definition;
    if (!Object.hasOwn(relations, name)) return undefined;
    return Shape.of(relations[name].target());
  }

  /** Whether it, or a model embedded in it, has a hidden property. */
  hidesAnything(seen = new Set<Shape>()): boolean {
    if (this.hidden.size > 0) return true;
    seen.add(this);
    return Object.keys(this.definition.properties).some(name => {
      const inner = this.embedded(name);
      return inner && !seen.has(inner) && inner.hidesAnything(seen);
    });
  }
}

export function asRepository(value: unknown): Repository {
  const {entityClass, modelClass} = Object(value) as Partial<Repository>;
  if (Shape.of(entityClass) && typeof modelClass?.getConnector === 'function') {
    return value as Repository;
  }
  throw new LoopwireError(
    ErrorCodes.INVALID_ARGUMENT,
    `the repository must extend DefaultCrudRepository${isSequelizeBacked(value) ? ', because the change feed and remote calls do not work on Sequelize' : ''}`,
  );
}

/** The names that stand for a model in cache tags: its own, and its class's. */
export function tagNamesOf({modelClass, entityClass}: Repository): string[] {
  return [...new Set([modelClass.modelName, entityClass.name])].filter(Boolean);
}
