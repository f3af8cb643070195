import {
  Context,
  InvocationContext,
  MetadataInspector,
  MethodDecoratorFactory,
  Next,
} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {resumeRequest} from '@loopwire/core/data';
import {
  invalidOption,
  is,
  openUnitOfWork,
  readOptions,
  within,
} from '@loopwire/core/internal';
import {placeInterceptor, requestOf, wrapMethod} from '@loopwire/core/loopback';
import {TransactionalOptions} from '../types';
import {
  contextOf,
  dataSourceKey,
  Declaration,
  injectContext,
  TRANSACTIONAL_KEY,
} from './declarations';
import {invokeInTransaction, TransactionalCall} from './invoke';
import {outsideUnits} from './scope';
import {Unit} from './unit';

const DEFAULT_TIMEOUT = 60_000;
const LEVELS = [
  'READ UNCOMMITTED',
  'READ COMMITTED',
  'REPEATABLE READ',
  'SERIALIZABLE',
];

const RULES = {
  isolationLevel: is.rule(`one of ${LEVELS.join(', ')}`, value => {
    const level = String(value)
      .trim()
      .toUpperCase()
      .replace(/[\s_-]+/g, ' ');
    return LEVELS.includes(level) ? level : undefined;
  }),
  timeout: is.timeout,
};

/**
 * Runs a route, a subscriber or a service's method in one transaction, which each
 * repository call on the datasource joins. What it sends waits for the commit.
 *
 * @param dataSource - A binding key, such as `datasources.db`, or just `db`.
 * @param options - The isolation level and the time limit.
 *
 * @example
 * ```ts
 * class DeviceService {
 *   constructor(@repository(DeviceRepository) private devices: DeviceRepository) {}
 *
 *   @transactional('db')
 *   async replace(id: number, device: Device) {
 *     await this.devices.deleteById(id);
 *     return this.devices.create(device);
 *   }
 * }
 * ```
 */
export function transactional(
  dataSource: string | {key: string},
  options?: TransactionalOptions,
): MethodDecorator {
  return (prototype, method, descriptor) => {
    const name = String(method);
    const owner = `@transactional on ${prototype.constructor.name}.${name}`;
    const declaration: Declaration = {
      key: within(owner, () => keyOf(dataSource, prototype)),
      timeout: DEFAULT_TIMEOUT,
      ...readOptions(owner, options, RULES),
    };
    MethodDecoratorFactory.createDecorator(TRANSACTIONAL_KEY, declaration, {
      decoratorName: '@transactional',
    })(prototype, name, descriptor ?? {});
    injectContext(prototype);
    install(prototype, name, declaration, descriptor);
  };
}

/** Helpers for code that runs under `@transactional`. */
export namespace transactional {
  /** Starts work that is no part of the transaction, and may outlive it. */
  export function outside<T>(work: () => T): T {
    return outsideUnits(work);
  }
}

function keyOf(dataSource: unknown, prototype: object): string {
  if (typeof prototype === 'function') {
    throw invalidOption('dataSource', 'cannot be found for a static method');
  }
  return dataSourceKey(dataSource, 'dataSource');
}

/**
 * Puts the transaction around whatever other decorators have added, such as
 * `@publish` and `@callback`. Call it once the class is complete.
 */
export function makeTransactionsOutermost(prototype: object): void {
  const all = MetadataInspector.getAllMethodMetadata(
    TRANSACTIONAL_KEY,
    prototype,
  );
  for (const [name, declaration] of Object.entries(all ?? {})) {
    install(prototype, name, declaration);
  }
}

const wrappers = new WeakSet<object>();

/** A direct call passes no interceptor, so the method itself is wrapped too. */
function install(
  prototype: object,
  name: string,
  declaration: Declaration,
  descriptor?: PropertyDescriptor,
): void {
  placeInterceptor(prototype, name, transactionInterceptor, 'outermost');
  const wrap = (original: Function): Function => {
    if (wrappers.has(original)) return original;
    function wrapper(this: object, ...args: unknown[]): Promise<unknown> {
      const work = (): unknown => original.apply(this, args);
      const own = contextOf(this);
      return inRequest(own, this, name, async call => {
        const unit = openUnitOfWork() as Unit | undefined;
        const invocation = unit?.invocation as InvocationContext | undefined;
        // The interceptor has opened the transaction for this very call.
        if (invocation?.target === this && invocation.methodName === name) {
          return unit!.join(work);
        }
        // An instance that `new` made, and nothing binds, has no context of its own.
        const context = own ?? invocation;
        if (context)
          return invokeInTransaction(declaration, call, context, work);
        throw new LoopwireError(
          ErrorCodes.UNSUPPORTED,
          `@transactional on ${call.transactional} cannot find "${declaration.key}": bind the class or the instance in the application`,
        );
      });
    }
    wrappers.add(wrapper);
    return wrapper;
  };
  wrapMethod(prototype, name, wrap, descriptor);
}

function transactionInterceptor(
  invocation: InvocationContext,
  next: Next,
): Promise<unknown> {
  const {target, methodName} = invocation;
  const declaration = MetadataInspector.getMethodMetadata(
    TRANSACTIONAL_KEY,
    target,
    methodName,
  )!;
  return inRequest(invocation, target, methodName, call =>
    invokeInTransaction(declaration, call, invocation, next, invocation),
  );
}

/** Returns to the instance's own request, so that it joins no other's transaction. */
function inRequest(
  context: Context | undefined,
  instance: object,
  method: string,
  work: (call: TransactionalCall) => Promise<unknown>,
): Promise<unknown> {
  const label = `${instance.constructor.name}.${method}`;
  const request = requestOf(context);
  if (!request) return work({instance, transactional: label});
  const call = {request, instance, transactional: label};
  return resumeRequest(call, () => work(call));
}
