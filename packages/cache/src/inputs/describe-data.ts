// Turns an input's value into text that is equal only for equal values.
import {BindingType, Context} from '@loopback/core';
import {isDataSource} from '@loopwire/core/data';
import {isWatchedView} from '@loopwire/core/http';
import {isPlainObject} from '@loopwire/core/internal';
import {isContext, ownBindingsOf} from '@loopwire/core/loopback';
import {IncomingMessage, ServerResponse} from 'node:http';
import {isDeepStrictEqual, types} from 'node:util';
import {privateFieldsOf} from '../platform/classes';
import {isTransaction} from '../service/transactions';
import {Key, namedKeysOf} from '../service/values/contents';
import {Describer, Indescribable} from '../service/values/describe';
import {isOpaque} from '../service/values/snapshot';
import {Budget, OverBudget} from './budget';
import {addedFieldsOf, isShared, requestContextOf} from './contexts';
import {
  classSuffixOf,
  dataSourceIdOf,
  isClass,
  isHeldByOthers,
  localIdOf,
  sharedKeyOf,
} from './identity';
import {shapeOf} from './taps/request.tap';

/** Describes what a request holds, with the parts that are private or not enumerable. */
export class InputDescriber extends Describer {
  /** Whether it has left out a part that it could not see into. */
  isPartial = false;
  /** Whether it may leave out any field, and not only a hidden one. */
  isLenient = false;
  /** Code may go by the order of an input's properties, as in a sort. */
  keepsOrder = true;

  constructor(
    private readonly budget: Budget,
    /** The edge has none, as it comes before LoopBack. */
    private readonly context?: Context,
  ) {
    super();
  }

  describe(value: unknown): string {
    this.budget.spend(value);
    if (Object(value) !== value) return super.describe(value);
    return this.budget.during(() => super.describe(value));
  }

  protected describeObject(value: object): string {
    const text = this.describeByRole(value);
    if (text) return text;
    if (isTransaction(value)) throw new Indescribable('is a transaction');
    // A proxy may answer for keys that it does not list.
    if (types.isProxy(value) && !isWatchedView(value)) {
      const isEmpty = Reflect.ownKeys(value).length === 0;
      if (isEmpty) throw new Indescribable('holds a Proxy');
      this.isPartial = true;
    }
    // Only this comparison finds a field on bytes without listing every index.
    if (types.isTypedArray(value))
      this.isPartial ||= !isDeepStrictEqual(value, value.subarray());
    const isEntity =
      'toJSON' in value && !isPlainObject(value) && !isOpaque(value);
    return isEntity ? this.describeEntity(value) : super.describeObject(value);
  }

  /** The entities of other ORMs hold much besides their data, which is their JSON. */
  private describeEntity(entity: object): string {
    const {isLenient} = this;
    this.isLenient = false;
    try {
      return super.describeObject(entity);
    } catch (error) {
      return (
        this.leaveOut(error) +
        this.describe((entity as {toJSON(): unknown}).toJSON())
      );
    } finally {
      this.isLenient = isLenient;
    }
  }

  protected describeField(key: Key, value: unknown): string {
    if (!this.isLenient) return super.describeField(key, value);
    return this.describeIfPossible(key, () => value);
  }

  protected describeHidden(value: object): string[] {
    const fields = hiddenKeysOf(value).map(key =>
      this.describeIfPossible(key, () => Reflect.get(value, key)),
    );
    if (isPlainObject(value)) return fields;
    const privateFields = privateFieldsOf(value);
    if (!privateFields) this.isPartial = true;
    for (const [name, field] of privateFields ?? []) {
      fields.push(this.describeIfPossible(name, () => field));
    }
    // A prototype that was made for this request may have closed over its data.
    const prototype: object = Object.getPrototypeOf(value);
    if (!Object.hasOwn(prototype, 'constructor')) {
      return [...fields, this.describeIfPossible('__proto__', () => prototype)];
    }
    const id = classSuffixOf(prototype);
    return id ? [...fields, `class ${id}`] : fields;
  }

  private describeIfPossible(key: Key, read: () => unknown): string {
    try {
      return super.describeField(key, read());
    } catch (error) {
      return this.leaveOut(error);
    }
  }

  private leaveOut(error: unknown): string {
    if (error instanceof OverBudget) throw error;
    this.isPartial = true;
    return '?';
  }

  /** Only look-ups in the call's own contexts are watched, so all that another binds counts. */
  private describeContext(value: Context, context: Context): string {
    if (value.isVisibleTo(context)) return describeOwn(context);
    const bindings = [...ownBindingsOf(value).values()];
    const home = requestContextOf(context) ?? context;
    if (isShared(home) || !home.isVisibleTo(value)) {
      // It may outlive the request and hold services, so it goes by identity.
      const sources = bindings.map(({source}) => source && localIdOf(source));
      return `Context(${localIdOf(value)} ${sources})`;
    }
    const bound = bindings.map(({key, tagMap, source}) => {
      if (source?.type === BindingType.CONSTANT) return [key, tagMap, source];
      throw new Indescribable(`holds a context that computes "${key}"`);
    });
    const fields = addedFieldsOf(value).map(key =>
      this.describeIfPossible(key, () => Reflect.get(value, key)),
    );
    const parent = this.describeContext(value.parent!, context);
    return `Child(${this.describe(bound)}{${fields}}${parent})`;
  }

  /** Describes an object that is not compared by its fields, such as a context or a singleton. */
  private describeByRole(value: object): string | undefined {
    const {context} = this;
    if (isPlainObject(value) || Array.isArray(value)) return undefined;
    if (types.isDate(value)) return undefined;
    const isFunction = typeof value === 'function';
    if (!context) return isFunction ? localIdOf(value) : undefined;
    if (isContext(value)) return this.describeContext(value, context);
    if (isMessage(value)) {
      const request = 'req' in value ? value.req : value;
      const isOwn = request === requestContextOf(context)?.request;
      return isOwn ? describeOwn(context) : undefined;
    }
    const key = sharedKeyOf(value, context);
    if (key) return `@${JSON.stringify(key)}`;
    if (isDataSource(value)) return `DataSource(${dataSourceIdOf(value)})`;
    // A function that is made for one request could never be met again. Few classes
    // are, so a class need not have been met before.
    const isLasting =
      isFunction && (isClass(value) || isHeldByOthers(value, context));
    return isLasting ? `function ${localIdOf(value)}` : undefined;
  }
}

export function isMessage(
  value: object,
): value is IncomingMessage | ServerResponse {
  return value instanceof IncomingMessage || value instanceof ServerResponse;
}

/** Reads through a request's own objects are seen as they happen, so their shape is enough. */
function describeOwn(context: Context): string {
  const request = requestContextOf(context)?.request;
  return `Own(${request && shapeOf(request)})`;
}

/** The keys of an object's own properties that are not enumerable. */
function hiddenKeysOf(value: object): Key[] {
  return namedKeysOf(value)
    .filter(key => !Object.prototype.propertyIsEnumerable.call(value, key))
    .filter(key => !isOurs(key));
}

/** Whether Loopwire has put a property on an object for its own use. */
export function isOurs(key: Key): boolean {
  return typeof key === 'symbol' && !!key.description?.startsWith('loopwire.');
}
