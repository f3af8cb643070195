import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import type {Message} from '@loopwire/pubsub';
import {modelsError} from '../errors';
import {internalsOf} from '../pubsub-internals';
import {Repository} from '../schema/types';
import {Context} from '../service/context';
import {WireReply} from '../wire';
import {Call, Exposed, ForPrincipal} from './exposed';
import {describeError, statusOf} from './replies';
import {readRequest} from './requests';

async function principalOf(
  authenticate: (token: string | undefined) => unknown,
  token: string | undefined,
): Promise<unknown> {
  let cause: unknown;
  try {
    const principal: unknown = await authenticate(token);
    if (principal) return principal;
  } catch (error) {
    if ((error as {statusCode?: number} | undefined)?.statusCode) throw error;
    cause = error;
  }
  const problem = token === undefined ? 'is missing' : 'was refused';
  throw modelsError('UNAUTHENTICATED', `The token ${problem}`, cause);
}

/** Answers requests for the exposed methods. */
export class Backend {
  private readonly models = new Map<string, Exposed>();
  private subscription?: number;
  private maxPayloadBytes = Infinity;

  constructor(private readonly context: Context) {}

  expose(
    repository: Repository,
    methods: string[],
    forPrincipal?: ForPrincipal,
  ): void {
    const exposed = new Exposed(repository, methods, forPrincipal);
    const other = this.models.get(exposed.name)?.repository.constructor;
    if (other && other !== repository.constructor) {
      const message = `the model ${exposed.name} is already exposed through ${other.name}`;
      throw new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
    }
    this.models.set(exposed.name, exposed);
  }

  async start(): Promise<void> {
    if (this.models.size === 0 || this.subscription !== undefined) return;
    const {prefix, queue, concurrency} = this.context.settings;
    const pubsub = await this.context.pubsub();
    this.maxPayloadBytes = internalsOf(pubsub).maxPayloadBytes;
    this.subscription = await pubsub.respond<Buffer>(
      `${prefix}/request/#`,
      (_body, message) => this.answer(message),
      {
        queue: queue ?? prefix.replaceAll('/', '.'),
        concurrency,
        raw: true,
        defer: true,
      },
    );
  }

  async stop(millis: number): Promise<void> {
    const {subscription, context} = this;
    if (subscription === undefined) return;
    this.subscription = undefined;
    const pubsub = await context.pubsub();
    const drained = internalsOf(pubsub).drain([subscription]);
    await withTimeout(drained, millis, 'Finishing the requests in hand').catch(
      context.report,
    );
  }

  private async answer({topic, payload}: Message<Buffer>): Promise<WireReply> {
    const {context} = this;
    const stop = context.time('request');
    context.counters.requests++;
    let exposed: Exposed | undefined;
    try {
      const {prefix, authenticate, authorize} = context.settings;
      const request = readRequest(prefix, topic, payload);
      const principal =
        authenticate && (await principalOf(authenticate, request.token));
      exposed = this.models.get(request.model);
      if (!exposed) {
        const message = `No model ${show(request.model)} is exposed`;
        throw modelsError('UNKNOWN_MODEL', message);
      }
      const call = exposed.prepare(request);
      if (authorize ?? call.included.length > 0) {
        await this.permit(principal, exposed.name, call);
      }
      const reply = {err: null, data: (await call.run(principal)) ?? null};
      this.checkSize(reply);
      return reply;
    } catch (error) {
      if (statusOf(error) < 500) context.counters.refusals++;
      else context.report(error, {topic});
      return {err: describeError(error, exposed?.shape), data: null};
    } finally {
      stop?.();
    }
  }

  private async permit(
    principal: unknown,
    name: string,
    call: Call,
  ): Promise<void> {
    for (const args of call.argumentLists) {
      await this.authorize(principal, name, call.method, args);
    }
    for (const {model, scope} of call.included) {
      if (!this.models.get(model)?.allowsFind()) {
        const message = `To be included, ${model} must expose "find"`;
        throw modelsError('FORBIDDEN', message);
      }
      await this.authorize(principal, model, 'find', [scope]);
    }
  }

  private async authorize(
    principal: unknown,
    model: string,
    method: string,
    args: unknown[],
  ): Promise<void> {
    const {authorize} = this.context.settings;
    if (!authorize) return;
    const answer: unknown = await authorize({principal, model, method, args});
    if (answer === true) return;
    throw modelsError('FORBIDDEN', `${model}.${method} is not allowed`);
  }

  // The pubsub service would refuse it too, but not in the wire format.
  private checkSize(reply: WireReply): void {
    const {maxPayloadBytes} = this;
    const size = Buffer.byteLength(JSON.stringify(reply));
    if (size <= maxPayloadBytes) return;
    throw modelsError(
      'REPLY_TOO_LARGE',
      `The call was made, but its result has ${size} bytes and "maxPayloadBytes" is ${maxPayloadBytes}. Use "limit" or "fields"`,
    );
  }
}
