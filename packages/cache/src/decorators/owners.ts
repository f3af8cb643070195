import {
  Binding,
  BindingType,
  Context,
  inject,
  transformValueOrPromise,
} from '@loopback/core';

/** The context that made an instance, and the key it was asked for by. */
export interface Owner {
  context: Context;
  key?: string;
}

const INJECTED = '__loopwireCacheOwner';
const OWNER = Symbol('loopwire.cache.owner');
const ADOPTING = Symbol('loopwire.cache.adopting');
const MADE_BY_FACTORY = /^(?:services|repositories)\./;

interface Owned {
  [INJECTED]?: Owner;
  [OWNER]?: Owner;
}

export function ownerOf(instance: object | undefined): Owner | undefined {
  return (instance as Owned | undefined)?.[OWNER];
}

/** Has LoopBack tell each instance of a class that it makes who made it. */
export function trackOwners(prototype: object): void {
  if (INJECTED in prototype) return;
  Object.defineProperty(prototype, INJECTED, {
    set(this: object, value: Owner) {
      // Not enumerable, so that it stays out of logs and JSON.
      Reflect.defineProperty(this, OWNER, {value, configurable: true});
    },
  });
  inject('', {decorator: '@cache'}, (context, _injection, session) => ({
    context,
    key: session.currentBinding?.key,
  }))(prototype, INJECTED);
}

/** Covers instances that the user made: constants, and those of providers. */
export function adoptInstances(context: Context): void {
  for (const binding of context.find()) {
    const {source, key} = binding;
    if (source?.type === BindingType.CONSTANT) {
      adopt(source.value, {context, key});
    } else if (
      source?.type !== BindingType.CLASS &&
      MADE_BY_FACTORY.test(key)
    ) {
      adoptWhenResolved(binding as Binding<unknown>);
    }
  }
}

// LoopBack has no hook for the value that a provider gives.
function adoptWhenResolved(binding: Binding<unknown>): void {
  if (ADOPTING in binding) return;
  const getValue = binding.getValue.bind(binding);
  Object.assign(binding, {
    [ADOPTING]: true,
    getValue: (...args: Parameters<typeof getValue>): unknown =>
      transformValueOrPromise(getValue(...args), value => {
        const context = args[0].getResolutionContext(binding) ?? args[0];
        adopt(value, {context, key: binding.key});
        return value;
      }),
  });
}

function adopt(value: unknown, owner: Owner): void {
  if (typeof value !== 'object' || value === null) return;
  if (INJECTED in value && !ownerOf(value)) (value as Owned)[INJECTED] = owner;
}
