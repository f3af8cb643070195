// The only file that touches private members of LoopBack. `checkPrivateMembers`
// tries them at start, so that a release which changes one is noticed.
import {
  Binding,
  BindingAddress,
  BindingScope,
  Context,
  CoreTags,
} from '@loopback/core';
import type {IncomingMessage, ServerResponse} from 'node:http';
import {wrapMethod} from '../http/wrap-method';
import {unexpectedMember, warnOfUnexpectedMember} from '../libraries';
import {isContext} from './bindings';

/** The bindings of a context itself, without those of its parents. */
export function ownBindingsOf(context: Context): ReadonlyMap<string, Binding> {
  return context['registry'];
}

/** As an optional `getBinding`, but it is quicker and no tap hears of it. */
export function bindingOf(
  context: Context,
  key: string,
): Readonly<Binding> | undefined {
  for (let each: Context | undefined = context; each; each = each.parent) {
    const binding = ownBindingsOf(each).get(key);
    if (binding) return binding;
  }
  return undefined;
}

/**
 * The value, or promise, that a scoped binding keeps for a context. Unlike
 * resolving the binding, this never creates the value.
 */
export function cachedValueOf(
  binding: Readonly<Binding>,
  context: Context,
): unknown {
  return (binding as Binding)['_cache']?.get(context);
}

/** Whether a scoped binding keeps a value for a context, even `undefined`. */
export function hasCachedValue(
  binding: Readonly<Binding>,
  context: Context,
): boolean {
  return (binding as Binding)['_cache']?.has(context) ?? false;
}

/** Makes a scoped binding give `value` in a context. */
export function setCachedValue(
  binding: Readonly<Binding>,
  context: Context,
  value: unknown,
): void {
  (binding as Binding)['_cacheValue'](context, value);
}

/** Gives an application, and those of its servers that exist already. */
export function withCreatedServers(app: Context): Context[] {
  const servers = app
    .findByTag(CoreTags.SERVER)
    .map(binding => cachedValueOf(binding, app) ?? binding.source?.value);
  return [app, ...servers.filter(server => isContext(Object(server)))];
}

/**
 * A REST server's `HttpHandler`, which LoopBack replaces when the routes change.
 * The public binding gives the same object, but is slow for every request.
 */
export function httpHandlerOf(server: Context): unknown {
  const {httpHandler} = server as {httpHandler?: unknown};
  if (httpHandler) return httpHandler;
  warnOfUnexpectedMember({
    library: '@loopback/rest',
    member: 'RestServer.httpHandler',
    consequence: 'edge routes are slower',
    instance: server,
  });
  return server.getSync('rest.handler');
}

type Message = [request: IncomingMessage, response: ServerResponse];

interface RestServer {
  _handleHttpRequest?(...message: Message): Promise<void>;
}

/**
 * Tells `listener` of each request that a REST server hands to its sequence, of
 * whatever kind, until the function that it gives is called.
 */
export function tapRequests(
  server: RestServer,
  listener: (...args: [...Message, sequence: Promise<void>]) => void,
): () => void {
  if (typeof server._handleHttpRequest === 'function') {
    return wrapMethod(server, '_handleHttpRequest', handle => {
      return (request, response) => {
        const sequence = handle.call(server, request, response);
        listener(request, response, Promise.resolve(sequence));
        return sequence;
      };
    });
  }
  // Other kinds of server have no sequence.
  if ('expressMiddleware' in server && 'sequence' in server) {
    warnOfUnexpectedMember({
      library: '@loopback/rest',
      member: 'RestServer._handleHttpRequest',
      consequence: 'a stop does not wait for requests whose clients have left',
      instance: server,
    });
  }
  return () => {};
}

/**
 * Hears each key that is asked of a context or its children, bound or not. It is
 * given no key for a search by a pattern or a tag.
 */
type LookupListener = (key?: string) => void;

const LISTENER = Symbol('loopwire.lookupListener');

type TappedContext = Context & {[LISTENER]?: LookupListener};

export function hasLookupTap(context: Context): boolean {
  return (context as TappedContext)[LISTENER] !== undefined;
}

/** Taps one short-lived context, such as a request's, for the rest of its life. */
export function tapLookups(context: Context, listener: LookupListener): void {
  (context as TappedContext)[LISTENER] = listener;
  context.getBinding = getBinding as Context['getBinding'];
  // Resolving a binding that was found in another way still calls `contains`.
  context.contains = contains;
  context.find = find;
  context.inspect = inspect;
  // A child's search by tag calls this on its parent, and not `find`.
  context['_findByTagIndex'] = findByTagIndex;
}

function getBinding(this: TappedContext, key: BindingAddress, options?: {}) {
  this[LISTENER]!(String(key));
  return Object.getPrototypeOf(this).getBinding.call(this, key, options);
}

function contains(this: TappedContext, key: BindingAddress): boolean {
  this[LISTENER]!(String(key));
  return Object.getPrototypeOf(this).contains.call(this, key);
}

function find(this: TappedContext, pattern?: unknown): never[] {
  this[LISTENER]!();
  return Object.getPrototypeOf(this).find.call(this, pattern);
}

function inspect(this: TappedContext, options?: {}): never {
  this[LISTENER]!();
  return Object.getPrototypeOf(this).inspect.call(this, options) as never;
}

function findByTagIndex(this: TappedContext, tag: unknown): never[] {
  this[LISTENER]!();
  return Object.getPrototypeOf(this)._findByTagIndex.call(this, tag);
}

/**
 * Tries the private members in each copy of `@loopback/context` that an
 * application uses. Throws if one does not behave as expected.
 */
export function checkPrivateMembers(app: Context): void {
  const contexts = withCreatedServers(app);
  const bindings = contexts.flatMap(context => context.find());
  for (const type of new Set(contexts.map(baseClassOf))) {
    checkContext(new type() as Context);
  }
  for (const type of new Set(bindings.map(baseClassOf))) {
    checkBinding(new type('sample') as Binding);
  }
}

function checkContext(context: Context): void {
  check(context, 'Context.registry', () => {
    const binding = context.bind('sample');
    return ownBindingsOf(context).get('sample') === binding;
  });
  check(context, 'Context._findByTagIndex', () => {
    let searched = false;
    tapLookups(context, key => (searched ||= key === undefined));
    new (context.constructor as typeof Context)(context).findByTag('sample');
    return searched;
  });
}

function checkBinding(binding: Binding): void {
  const context = new Context();
  binding.toDynamicValue(() => ({})).inScope(BindingScope.CONTEXT);
  check(binding, 'Binding._cache', () => {
    const wasEmpty = !hasCachedValue(binding, context);
    const value: unknown = binding.getValue(context);
    return wasEmpty && !!value && cachedValueOf(binding, context) === value;
  });
  check(binding, 'Binding._cacheValue', () => {
    setCachedValue(binding, context, 'given');
    return binding.getValue(context) === 'given';
  });
}

function check(instance: object, member: string, passes: () => boolean): void {
  try {
    if (passes()) return;
  } catch {
    // A member that is missing fails in the same way as one that is wrong.
  }
  throw unexpectedMember({
    library: '@loopback/context',
    member,
    consequence: 'the cache cannot tell requests apart, and does not start',
    instance,
  });
}

/** The `Context` or `Binding` class of the copy of LoopBack that made an object. */
export function baseClassOf(instance: object): new (key?: string) => object {
  let type = instance.constructor;
  // Both classes extend `EventEmitter`, which has no `inspect` method.
  while (Object.getPrototypeOf(type).prototype?.inspect) {
    type = Object.getPrototypeOf(type);
  }
  return type as new () => object;
}
