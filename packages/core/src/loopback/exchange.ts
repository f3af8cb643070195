import {Context, InvocationContext} from '@loopback/core';
import type {IncomingMessage, ServerResponse} from 'node:http';
import {asReceived, isStream} from '../expressions/evaluate';
import {Exchange, ExchangeMessage} from '../expressions/types';
import {boundValue} from './bindings';
import {hasAnswered} from '../http/response-end';

// The parts of @loopback/rest that are read here, so that core needs none of it.
interface Request extends IncomingMessage {
  protocol: string;
  originalUrl: string;
  query: object;
  body?: unknown;
}

/** The parts of a resolved route that expressions read. */
interface RouteLike {
  pathParams?: object;
  spec?: {parameters?: object[]};
}

interface Parameter {
  name: string;
  in: string;
  schema?: {type?: string};
}

/** The HTTP exchange around a method's invocation, in two steps. */
export interface Exchanges {
  /** The request alone. */
  before(): Exchange;
  /** The request, and the response that the method's result makes. */
  after(result: unknown): Exchange;
}

/**
 * Reads the exchange of an invocation, or of a request context and its route.
 * Outside a request there is only `$response.body`: the result.
 */
export function exchangesOf(context: Context, route?: RouteLike): Exchanges {
  const request = boundValue<Request>(context, 'rest.http.request');
  const response = boundValue<ServerResponse>(context, 'rest.http.response');
  // Only an invocation has a source.
  const {source} = context as InvocationContext;
  const matched =
    route ??
    (source?.type === 'route'
      ? (source.value as RouteLike)
      : boundValue<RouteLike>(context, 'rest.operation.route'));
  const before: Exchange = request
    ? {
        url: `${request.protocol}://${request.headers.host}${request.originalUrl}`,
        method: request.method,
        request: new RequestMessage(request, matched),
      }
    : {};
  return {
    before: () => before,
    // `Object.assign` is faster here than a spread with added properties.
    after: result =>
      Object.assign({}, before, {
        statusCode: statusOf(response, result),
        response: new ResponseMessage(response, result),
      }),
  };
}

// The two messages are classes, because an object literal with getters is slow
// to create.
class RequestMessage implements ExchangeMessage {
  readonly header: object;
  readonly body: unknown;

  constructor(
    private readonly request: Request,
    private readonly route?: RouteLike,
  ) {
    this.header = request.headers;
    this.body = request.body;
  }

  get query(): object {
    return asParsed(this.request.query, 'query', this.route);
  }

  get path(): object {
    return asParsed(this.route?.pathParams, 'path', this.route);
  }
}

// Parses numbers and booleans: `/devices/007` and `/devices/7` must give one tag.
function asParsed(
  values: object | undefined,
  location: string,
  route?: RouteLike,
): object {
  const parameters = (route?.spec?.parameters ?? []) as Parameter[];
  const parsed: Record<string, unknown> = {...values};
  for (const {name, in: place, schema} of parameters) {
    const text = place === location ? parsed[name] : undefined;
    if (typeof text !== 'string' || text === '') continue;
    if (schema?.type === 'number' || schema?.type === 'integer') {
      if (Number.isFinite(Number(text))) parsed[name] = Number(text);
    } else if (schema?.type === 'boolean') {
      parsed[name] = /^(?:true|1)$/i.test(text);
    }
  }
  return parsed;
}

// Gives the status that LoopBack's `send` is going to set.
function statusOf(
  response: ServerResponse | undefined,
  result: unknown,
): number | undefined {
  if (!response) return undefined;
  return result === undefined && !hasAnswered(response)
    ? 204
    : response.statusCode;
}

class ResponseMessage implements ExchangeMessage {
  private received?: {body: unknown};

  constructor(
    private readonly response: ServerResponse | undefined,
    private readonly result: unknown,
  ) {}

  get header(): object | undefined {
    return this.response?.getHeaders();
  }

  get body(): unknown {
    const {result} = this;
    // A stream, or the response itself, has no body that can be read here.
    this.received ??= {body: isStream(result) ? undefined : asReceived(result)};
    return this.received.body;
  }
}
