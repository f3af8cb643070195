import {EntityNotFoundError} from '@loopback/repository';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {codeOf, FailureReporter, isPlainObject} from '@loopwire/core/internal';
import {isTracing} from '@loopwire/core/tracing';
import {PubSubErrorCodes, PubSubService} from '@loopwire/pubsub';
import {modelsError} from '../errors';
import {internalsOf} from '../pubsub-internals';
import {
  ENTITY_NOT_FOUND,
  requestTopic,
  STATIC,
  WireError,
  WireRequest,
} from '../wire';
import {ConnectorSettings} from './settings';

/** Sends requests to a backend, and reads its replies. */
export class Client {
  private current?: PubSubService;

  constructor(
    readonly settings: ConnectorSettings,
    private readonly onFailure: FailureReporter,
  ) {
    // Make the service at once, so that the datasource refuses bad settings.
    this.service();
  }

  async call(call: WireRequest): Promise<unknown> {
    const {prefix, borrowed, pubsub, token: source} = this.settings;
    const {model, id = STATIC, method, args} = call;
    const token =
      call.token ?? (typeof source === 'function' ? await source() : source);
    const request = {model, id, method, args, token};
    let reply: unknown;
    try {
      const topic = requestTopic(prefix, request);
      const own =
        borrowed && pubsub.timeout ? {timeout: pubsub.timeout} : undefined;
      const service = this.service();
      if (isTracing()) {
        const template = `${prefix}/request/${model}/{id}/${method}`;
        internalsOf(service).templates.add(template);
      }
      reply = await service.request(topic, request, own);
    } catch (error) {
      throw withStatus(error);
    }
    if (!isPlainObject(reply) || !('err' in reply || 'data' in reply)) {
      throw badReply(model, method, '{err, data}');
    }
    if (reply.err) throw toError(reply.err, model);
    return reply.data;
  }

  /** Closes the connection. A later call connects again. */
  async close(): Promise<void> {
    const {current} = this;
    this.current = undefined;
    await current?.close();
  }

  /** Resolves once the broker has been reached. */
  async ping(): Promise<void> {
    const service = this.service();
    await service.start();
    const {status, reason} = service.health();
    if (status !== 'down') return;
    const message = `The broker is out of reach: ${reason}`;
    throw withStatus(new LoopwireError(PubSubErrorCodes.UNAVAILABLE, message));
  }

  service(): PubSubService {
    const {borrowed, pubsub} = this.settings;
    return (
      borrowed ??
      (this.current ??= new PubSubService(pubsub).on('failure', this.onFailure))
    );
  }
}

const STATUS = new Map<unknown, number>([
  [ErrorCodes.TIMEOUT, 504],
  [ErrorCodes.CLOSED, 503],
  [PubSubErrorCodes.UNAVAILABLE, 503],
  [PubSubErrorCodes.OVERFLOW, 503],
  [PubSubErrorCodes.PAYLOAD_TOO_LARGE, 413],
  [PubSubErrorCodes.INVALID_TOPIC, 400],
]);

/** Adds to a broker's error the status that a controller should answer with. */
function withStatus(error: unknown): unknown {
  const statusCode = STATUS.get(codeOf(error));
  return statusCode ? Object.assign(error as Error, {statusCode}) : error;
}

function toError(err: unknown, model: string): Error {
  const sent: Partial<WireError> = isPlainObject(err)
    ? err
    : {message: String(err)};
  const {message, statusCode = 500, failCode, code, name, details} = sent;
  const error =
    code === ENTITY_NOT_FOUND
      ? new EntityNotFoundError(sent.entityName ?? model, sent.entityId)
      : new Error(message ?? failCode);
  const fields = {name, message, statusCode, failCode, code, details};
  const present = Object.entries(fields).filter(([, value]) => value != null);
  return Object.assign(error, Object.fromEntries(present));
}

export function badReply(
  model: string,
  method: string,
  expected: string,
): Error {
  const message = `The reply to ${model}.${method} is not ${expected}`;
  return modelsError('BAD_REPLY', message);
}
