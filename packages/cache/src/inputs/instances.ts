// What the cache remembers about the instances that bindings make.
import {Binding, BindingType, Context, inject} from '@loopback/core';
import {injectionsOf, memoize} from '@loopwire/core/loopback';
import {types} from 'node:util';
import {isShared} from './contexts';
import {FieldSnapshot} from './fields';
import {Read} from './values';

/** How a request-scoped value was made, to compare with what it is later. */
export class Creation {
  constructor(
    readonly instance: unknown,
    /** What making it read from the request. */
    readonly reads: readonly Read[],
    /** Is absent for a value that is compared whole, as a provider's is. */
    readonly fields?: FieldSnapshot,
    /** Other code than the route's controller has resolved it, and may have changed it. */
    public exposed = false,
  ) {}
}

// A WeakMap with an entry for each request would slow the garbage collector.
const CREATIONS = Symbol('loopwire.cache.creations');

type WithCreations = Context & {[CREATIONS]?: Map<Readonly<Binding>, Creation>};

/** How a binding made its value for this request, if the cache saw that. */
export function creationOf(
  binding: Readonly<Binding>,
  context: Context,
): Creation | undefined {
  const home: WithCreations | undefined = context.getResolutionContext(binding);
  return home?.[CREATIONS]?.get(binding);
}

export function setCreation(
  binding: Readonly<Binding>,
  resolutionContext: WithCreations,
  creation: Creation,
): void {
  (resolutionContext[CREATIONS] ??= new Map()).set(binding, creation);
}

/** Where an instance with cache decorators came from. */
export interface Owner {
  context: Context;
  /** The key of the binding that gave it. */
  key?: string;
  /** What making it read from the request; undefined if the cache did not see that. */
  reads?: readonly Read[];
  /** Present if it was made for one request. */
  fields?: FieldSnapshot;
  /** Goes into its entries' keys, as each request may bind another class to its key. */
  classText?: string;
}

// LoopBack injects only by a string key, so a setter there moves it to a symbol.
const INJECTED = '__loopwireCacheOwner';
const OWNER = Symbol('loopwire.cache.owner');

interface Owned {
  [INJECTED]?: Owner;
  [OWNER]?: Owner;
}

export function ownerOf(instance: object | undefined): Owner | undefined {
  return (instance as Owned | undefined)?.[OWNER];
}

/** Whether an object stands in for the instance, as `Object.create(this)` or a proxy does. */
export function isDerived(instance: object): boolean {
  return types.isProxy(instance) || !Object.hasOwn(instance, OWNER);
}

/** Whether an instance or prototype has a method that the cache has wrapped. */
export function hasCacheDecorators(value: unknown): value is object {
  return typeof value === 'object' && value !== null && INJECTED in value;
}

/** Makes LoopBack inject an `Owner` into each instance of a class. */
export function injectOwner(prototype: object): void {
  if (INJECTED in prototype) return;
  Object.defineProperty(prototype, INJECTED, {
    set(this: object, value: Owner) {
      // Not enumerable, so that it stays out of logs and JSON.
      Reflect.defineProperty(this, OWNER, {value, configurable: true});
    },
  });
  inject('', {decorator: '@cache'}, (context, _injection, session): Owner => ({
    context,
    key: session.currentBinding?.key,
    reads: isShared(context) ? [] : undefined,
  }))(prototype, INJECTED);
}

/** An instance keeps its first owner. A later call only adds reads that it lacks. */
export function setOwner(value: unknown, owner: Owner): void {
  if (!hasCacheDecorators(value)) return;
  const known = ownerOf(value);
  if (!known) (value as Owned)[INJECTED] = owner;
  else if (!known.reads) {
    const {reads, fields, classText} = owner;
    Object.assign(known, {reads, fields, classText});
  }
}

/** Gives an owner to each instance that the user made and bound. */
export function setOwnersOfConstants(context: Context): void {
  for (const {source, key} of context.find()) {
    if (source?.type !== BindingType.CONSTANT) continue;
    setOwner(source.value, {context, key, reads: []});
  }
}

/** Whether LoopBack injects nothing into a class, apart from its owner. */
export const injectsNothing = memoize((type: Function) =>
  injectionsOf(type).every(({member}) => member === INJECTED),
);
