// Reads the present value of an input, given its name.
import {Binding, Context, CoreBindings} from '@loopback/core';
import {Response, RestBindings} from '@loopback/rest';
import {peerValueOf, propertyNamed} from '@loopwire/core/http';
import {bindingOf, ownBindingsOf} from '@loopwire/core/loopback';
import {IncomingMessage} from 'node:http';
import {isRequestScoped, isShared, requestContextOf} from './contexts';
import {CONTEXT_FIELD, SHAPE, splitName} from './names';
import {tenantOf} from './tenant';
import {storedValueOf} from './storages';

/** One input, as it was when something read it. */
export interface Read {
  name: string;
  /** `undefined` if the request does not have the input. */
  value: unknown;
  /** The keys of the bindings that were being resolved. */
  via?: readonly string[];
  /** The innermost of those that is a provider or a factory. */
  provider?: string;
  /** For a constructor's read of an object: its state then, or `null` if unknown. */
  earlyState?: string | null;
}

/** The value of a `binding:` input. It is not resolved until it must be. */
export class BoundValue {
  readonly source: Binding['source'];

  constructor(
    readonly binding: Readonly<Binding>,
    readonly context: Context,
    /** True if the request bound it; false for a shared, request-scoped binding. */
    readonly isOwn: boolean,
  ) {
    this.source = binding.source;
  }
}

/** Reads an input. Call it within `unobserved`, so that this read does not count. */
export function valueOf(name: string, context: Context): unknown {
  const [kind, key] = splitName(name);
  if (kind === 'binding') return boundValueOf(key, context);
  if (kind === 'resolved') return context.getValueOrPromise(key, OPTIONAL);
  if (kind === 'storage') return storedValueOf(name);
  if (kind === 'tenant') return tenantOf(context);
  const http = requestContextOf(context);
  // The shape is worked out when it is described, by when the request may have more.
  if (name === SHAPE) return http?.request;
  if (name.startsWith(CONTEXT_FIELD))
    return http && propertyNamed(http, name.slice(CONTEXT_FIELD.length));
  return http && requestValueOf(kind, key, http.request, http.response);
}

/** Reads an input that is not a binding. The edge has no context, only a request. */
export function requestValueOf(
  kind: string,
  key: string,
  request: IncomingMessage & {res?: Response},
  response = request.res,
): unknown {
  const from = (collection: unknown): unknown =>
    key === '*' ? collection : Reflect.get(Object(collection), key);
  switch (kind) {
    case 'header':
      return from(request.headers);
    case 'socket':
      return peerValueOf(request, key);
    case 'response':
      return key === '*' ? response?.getHeaders() : response?.getHeader(key);
    case 'responseField':
      return response && propertyOf(response, key);
    case 'locals':
      return from(response?.locals);
    case 'request':
      return propertyOf(request, key);
    default:
      return from(Reflect.get(request, kind));
  }
}

const OPTIONAL = {optional: true};

function boundValueOf(key: string, context: Context): unknown {
  const binding = bindingOf(context, key);
  if (!binding) return undefined;
  const isOwn = isOwnKey(key, context);
  if (!isOwn && !isRequestScoped(binding)) return undefined;
  return routeValueOf(key, context) ?? new BoundValue(binding, context, isOwn);
}

function isOwnKey(key: string, context: Context): boolean {
  for (let each = context; !isShared(each); each = each.parent!) {
    if (ownBindingsOf(each).has(key)) return true;
  }
  return false;
}

// LoopBack's objects for the route are large, so a short name stands for each.
function routeValueOf(key: string, context: Context): unknown {
  switch (key) {
    case CoreBindings.CONTROLLER_CURRENT.key:
    case CoreBindings.CONTROLLER_CLASS.key:
      return context.getSync(CoreBindings.CONTROLLER_CLASS, OPTIONAL)?.name;
    case RestBindings.Operation.ROUTE.key:
    case RestBindings.OPERATION_SPEC_CURRENT.key: {
      const request = requestContextOf(context)?.request;
      return request && `${request.method} ${request.originalUrl}`;
    }
    default:
      return undefined;
  }
}

function propertyOf(message: {socket: unknown}, name: string): unknown {
  const value = propertyNamed(message, name);
  // Node's own `client` is the socket.
  return value === message.socket ? undefined : value;
}
