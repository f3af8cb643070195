// What `@transactional` records on a class, and on each of its instances.
import {Context, inject, MetadataAccessor} from '@loopback/core';
import {is} from '@loopwire/core/internal';

/** The checked arguments of one `@transactional`. */
export interface Declaration {
  key: string;
  isolationLevel?: string;
  /** In milliseconds. */
  timeout: number;
}

export const TRANSACTIONAL_KEY = MetadataAccessor.create<
  Declaration,
  MethodDecorator
>('loopwire:models:transactional');

/** The rule for an option that names a datasource. `db` is `datasources.db`. */
export function dataSourceKey(value: unknown, option: string): string {
  const key = is.text((Object(value) as {key?: unknown}).key ?? value, option);
  return key.includes('.') ? key : `datasources.${key}`;
}

const INJECTED = '__loopwireTransactionContext';
/** The contexts of instances that LoopBack made, and of those that the user made. */
const injected = new WeakMap<object, Context>();
const adopted = new WeakMap<object, Context>();

let isDeclared = false;

/** Whether any class in the process has a `@transactional` method. */
export function isTransactionalUsed(): boolean {
  return isDeclared;
}

/** Has LoopBack tell each instance that it makes where to find the datasource. */
export function injectContext(prototype: object): void {
  isDeclared = true;
  if (INJECTED in prototype) return;
  Object.defineProperty(prototype, INJECTED, {
    set(this: object, context: Context) {
      injected.set(this, context);
    },
  });
  const metadata = {decorator: '@transactional'};
  inject('', metadata, context => context)(prototype, INJECTED);
}

/** Whether a value has `@transactional` methods, and was made with `new`. */
export function needsContext(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  return INJECTED in value && !injected.has(value);
}

/**
 * Gives a context to an instance that the user made. If several requests get the
 * same instance, it keeps the context that they share, and not the first one's.
 */
export function adopt(instance: object, context: Context): void {
  let shared: Context | undefined = adopted.get(instance) ?? context;
  while (shared && !shared.isVisibleTo(context)) shared = shared.parent;
  if (shared) adopted.set(instance, shared);
}

/** The context in which an instance's methods find their datasource. */
export function contextOf(instance: object): Context | undefined {
  return injected.get(instance) ?? adopted.get(instance);
}
