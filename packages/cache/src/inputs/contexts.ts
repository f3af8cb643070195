import {Binding, BindingScope, Context} from '@loopback/core';
import type {RequestContext} from '@loopback/rest';
import {isFrameworkSymbol} from '@loopwire/core/http';
import {ownBindingsOf} from '@loopwire/core/loopback';

// A re-export compiles to a getter, and these are read many times in each request.
const {APPLICATION, CONTEXT, REQUEST, SERVER} = BindingScope;

/** Whether all requests share a context, so that nothing in it is an input. */
export function isShared(context: Context): boolean {
  const {scope} = context;
  return scope === SERVER || scope === APPLICATION || !context.parent;
}

export function isRequestScoped({scope}: Readonly<Binding>): boolean {
  return scope === REQUEST || scope === CONTEXT;
}

export function requestContextOf(context: Context): RequestContext | undefined {
  for (let each = context; !isShared(each); each = each.parent!) {
    // `instanceof` would miss the class of another copy of @loopback/rest.
    if ('serverConfig' in each && 'request' in each)
      return each as RequestContext;
  }
  return undefined;
}

/** A context and its parents, up to those that requests share. */
export function ownContexts(context: Context): Context[] {
  const all = [];
  for (let each = context; !isShared(each); each = each.parent!) all.push(each);
  return all;
}

/** The keys that were bound for this request alone. */
export function ownKeys(context: Context): string[] {
  return ownContexts(context).flatMap(each => [...ownBindingsOf(each).keys()]);
}

// The fields that LoopBack and the look-up tap give to a request's context.
const STOCK_FIELDS = new Set<string | symbol>([
  ...Reflect.ownKeys(new Context(new Context())),
  ...['domain', 'configResolver', 'responseFinished', 'serverConfig'],
  ...['request', 'response', '_findByTagIndex'],
  ...['getBinding', 'contains', 'find', 'inspect'],
]);

/** The keys of the fields that middleware has set on a request's context. */
export function addedFieldsOf(http: Context): (string | symbol)[] {
  const added = Reflect.ownKeys(http).filter(
    key => !STOCK_FIELDS.has(key) && !isFrameworkSymbol(key),
  );
  // LoopBack names a request's context after its class, so any other name was set.
  const isRenamed =
    'request' in http && !String(http.name).startsWith(http.constructor.name);
  return isRenamed ? [...added, 'name'] : added;
}
