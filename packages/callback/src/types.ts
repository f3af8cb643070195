import type {Request, Response, SchemaObject} from '@loopback/rest';
import type {Exchange} from '@loopwire/core';
import {CallbackTransport} from './deliveries/record';
import type {CallbackServiceOptions} from './service/types';

/* eslint-disable @typescript-eslint/no-explicit-any -- the user knows these shapes */

/** The configuration of `CallbackBindings.COMPONENT`. */
export interface CallbackComponentOptions extends Omit<
  CallbackServiceOptions,
  'publish'
> {
  /** Also delivers the `callbacks` that an operation's own spec declares. */
  deliverDeclared?: boolean;
}

/** Gets the response body as the caller receives it, and the whole exchange. */
type OfResponse = (body: any, exchange: Exchange) => unknown;

/** The options of `@callback`. */
export interface CallbackOptions {
  /** A function, or a value with expressions in its strings. Default: the response. */
  payload?: OfResponse | object | string | number | boolean | null;
  /** Headers to send. Each value may hold runtime expressions. */
  headers?: Record<string, string>;
  /** A function or an expression. The callback is sent if it is truthy. */
  when?: OfResponse | string;
  /** Overrides the transport that the template's opening picks. */
  transport?: CallbackTransport;
  /** Describes the callback in the OpenAPI document. */
  description?: string;
  /** The payload's schema, where it does not follow from the operation's. */
  schema?: SchemaObject | {$ref: string};
  /** Other options are refused, unless the application binds its own strategy. */
  [option: string]: any;
}

/** The arguments of one `@callback`. */
export interface CallbackMetadata {
  /** The callback's name under its operation's `callbacks`. */
  name: string;
  /** The template of the URL or topic. */
  expression: string;
  /** The webhook's HTTP method. */
  method: string;
  /** The operation that documents a callback whose method is not a route. */
  parent?: {path: string; method: string};
  /** The decorator's options. */
  options?: CallbackOptions;
}

/** An OpenAPI Callback Object, which a strategy returns for a callback that is due. */
export interface CallbackObject {
  /** The operations for each template, by HTTP method. */
  [expression: string]: {
    [method: string]: {
      operationId: string;
      description?: string;
      requestBody?: any;
      parameters?: any;
      responses?: any;
    };
  };
}

/** A resolved callback. */
export interface Packet {
  /** The topic, or a webhook's URL. */
  topic: string;
  /** The value to send. */
  payload: any;
}

/** Decides whether a callback is sent, where to, and with what payload. */
export interface CallbackStrategy {
  /** Returns the route's callback, or `undefined` if none is to be sent. */
  checkCallback(
    request: Request,
    response: Response,
    options?: any,
  ): Promise<CallbackObject | undefined>;
  /** Makes the target and payload from that callback and the method's result. */
  resolveCallback(callback: CallbackObject, result: any): Promise<Packet>;
}

/** The sequence action that calls the strategy's `checkCallback`. */
export type CallbackCheckFn = (
  request: Request,
  response: Response,
  options?: any,
) => Promise<CallbackObject | undefined>;
/** Another name for `CallbackCheckFn`. */
export type CheckCallbackFn = CallbackCheckFn;

/** The sequence action that calls the strategy's `resolveCallback`. */
export interface CallbackResolveFn {
  /** Resolves what the check action returned, with the method's result. */
  (callback: CallbackObject, result: any): Promise<Packet>;
  /** Does the same, and ignores `request`. */
  (callback: CallbackObject, request: Request, result: any): Promise<Packet>;
}
/** Another name for `CallbackResolveFn`. */
export type ResolveCallbackFn = CallbackResolveFn;
