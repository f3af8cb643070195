import {inspect} from 'node:util';

const OPEN_BRACKET = 0x5b;

type Inspectable = {[inspect.custom]?: () => object};

/** A JSON object or array that is parsed when `value`, a proxy, is first used. */
export class StandIn implements ProxyHandler<object> {
  readonly value: object;
  readonly lazy = true;
  unread = true;

  constructor(
    private readonly body: Buffer,
    private readonly onParse: () => void,
  ) {
    const target: Inspectable = body[0] === OPEN_BRACKET ? ([] as {}) : {};
    // `console.log` looks past a proxy, at its target.
    target[inspect.custom] = () => this.fill(target);
    this.value = new Proxy(target, this);
  }

  get(target: object, key: string | symbol, receiver: unknown): unknown {
    // Each `await` on the way to `send` asks for this.
    if (key === 'then' && this.unread) return undefined;
    return Reflect.get(this.fill(target), key, receiver);
  }

  has(target: object, key: string | symbol): boolean {
    return Reflect.has(this.fill(target), key);
  }

  ownKeys(target: object): (string | symbol)[] {
    return Reflect.ownKeys(this.fill(target));
  }

  getOwnPropertyDescriptor(
    target: object,
    key: string | symbol,
  ): PropertyDescriptor | undefined {
    return Reflect.getOwnPropertyDescriptor(this.fill(target), key);
  }

  defineProperty(
    target: object,
    key: string | symbol,
    descriptor: PropertyDescriptor,
  ): boolean {
    return Reflect.defineProperty(this.fill(target), key, descriptor);
  }

  deleteProperty(target: object, key: string | symbol): boolean {
    return Reflect.deleteProperty(this.fill(target), key);
  }

  preventExtensions(target: object): boolean {
    return Reflect.preventExtensions(this.fill(target));
  }

  setPrototypeOf(target: object, prototype: object | null): boolean {
    return Reflect.setPrototypeOf(this.fill(target), prototype);
  }

  private fill(target: object): object {
    if (!this.unread) return target;
    this.unread = false;
    this.onParse();
    Reflect.deleteProperty(target, inspect.custom);
    const parsed = JSON.parse(this.body.toString());
    if (Array.isArray(target)) for (const each of parsed) target.push(each);
    // Defined, not assigned: a key may be `__proto__`.
    else
      Object.defineProperties(target, Object.getOwnPropertyDescriptors(parsed));
    return target;
  }
}
