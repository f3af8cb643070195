import {EntityNotFoundError} from '@loopback/repository';
import {encodeTopicLevel, ErrorCodes, LoopwireError} from '@loopwire/core';
import {idText} from '@loopwire/core/data';
import {codeOf} from '@loopwire/core/internal';
import {isTracing} from '@loopwire/core/tracing';
import {
  IteratorOptions,
  PubSubErrorCodes,
  PubSubIterator,
  PubSubService,
} from '@loopwire/pubsub';
import {ENTITY_NOT_FOUND} from '../backend/messages';
import {modelsError} from '../errors';
import {internalsOf} from '../pubsub-internals';
import {Change} from '../types';
import {
  changesTopic,
  isPlain,
  requestTopic,
  STATIC,
  WireError,
  WireRequest,
} from '../wire';
import {ConnectorSettings} from './settings';

/** Sends requests to a backend, and reads its replies and its changes. */
export class Client {
  private current?: PubSubService;

  constructor(
    private readonly settings: ConnectorSettings,
    private readonly onFailure: (error: unknown, detail?: object) => void,
  ) {
    // Make the service at once, so that the datasource refuses bad settings.
    this.service();
  }

  async call(call: WireRequest): Promise<unknown> {
    const {prefix, timeout, token: source} = this.settings;
    const {model, id = STATIC, method, args} = call;
    const token =
      call.token ?? (typeof source === 'function' ? await source() : source);
    const request = {model, id, method, args, token};
    let reply: unknown;
    try {
      const topic = requestTopic(prefix, request);
      const own = timeout && this.settings.borrowed ? {timeout} : undefined;
      const service = this.service();
      if (isTracing()) {
        const template = `${prefix}/request/${model}/{id}/${method}`;
        internalsOf(service).templates.add(template);
      }
      reply = await service.request(topic, request, own);
    } catch (error) {
      throw withStatus(error);
    }
    return dataOf(reply, request);
  }

  changes<T, ID>(
    model: string,
    id: unknown,
    options: IteratorOptions,
  ): PubSubIterator<Change<T, ID>> {
    const level = id === undefined ? '#' : `${encodeTopicLevel(idText(id))}/+`;
    const base = changesTopic(this.settings.prefix, model);
    return this.service().asyncIterator(`${base}/${level}`, options);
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

  private service(): PubSubService {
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
  const sent = (
    isPlain(err) ? err : {message: String(err)}
  ) as Partial<WireError>;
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
  {model, method}: Pick<WireRequest, 'model' | 'method'>,
  expected: string,
): Error {
  return modelsError(
    'BAD_REPLY',
    `The reply to ${model}.${method} is not ${expected}`,
  );
}

function dataOf(reply: unknown, request: WireRequest): unknown {
  if (!isPlain(reply) || !('err' in reply || 'data' in reply)) {
    throw badReply(request, '{err, data}');
  }
  if (reply.err) throw toError(reply.err, request.model);
  return reply.data;
}

/** An older backend sends only the status, and no code. */
export function isNotFound(error: unknown): boolean {
  const {statusCode, code} = error as Partial<WireError>;
  const codes: unknown[] = [undefined, ENTITY_NOT_FOUND, 'MODEL_NOT_FOUND'];
  return statusCode === 404 && codes.includes(code);
}
